//! `qu tui` and `qu status --watch` in tmux, at 80 by 24.

use std::{fs, path::PathBuf, process::Command};

use crate::support::{
    Node, assert_contains, eventually,
    http::{Target, Webhook},
    run,
};

struct Terminal(PathBuf);

impl Terminal {
    /// Opens a shell with the node's settings, and the binary's path in `$QU`.
    fn on(node: &Node) -> Self {
        let terminal = Self(node.home.path().join("tmux"));
        let qu = node.command("");
        let mut tmux = terminal.tmux(&["-f", "/dev/null", "new-session", "-d", "-x", "80", "-y", "24", "sh"]);
        tmux.envs(qu.get_envs().filter_map(|(name, value)| Some((name, value?))))
            .env("QU", qu.get_program())
            .env_remove("NO_COLOR");
        run(&mut tmux, "").unwrap();
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> Command {
        let mut tmux = Command::new("tmux");
        tmux.env("LC_ALL", "C.UTF-8").arg("-uS").arg(&self.0).args(arguments);
        tmux
    }

    fn run_tmux(&self, arguments: &[&str]) -> String {
        run(&mut self.tmux(arguments), "").unwrap()
    }

    /// Presses `keys`, and returns the screen once it shows `text`.
    #[track_caller]
    fn step(&self, keys: &[&str], text: &str) -> String {
        self.run_tmux(&[&["send-keys"], keys].concat());
        eventually(&format!("the screen shows {text:?}"), || self.run_tmux(&["capture-pane", "-p"]).contains(text));
        self.run_tmux(&["capture-pane", "-p"])
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.run_tmux(&["capture-pane", "-p"]));
        }
        let _ = self.tmux(&["kill-server"]).output();
    }
}

#[test]
fn a_check_is_added_edited_tested_silenced_and_removed_through_a_restart() {
    let mut node = Node::started("a");
    let target = Target::new();
    let webhook = Webhook::new();
    let terminal = Terminal::on(&node);
    terminal.step(
        &["before=$(stty -g); $QU tui; [ $(stty -g) = $before ] && echo it\\ is\\ restored", "Enter"],
        "No checks yet",
    );
    terminal.step(&["2", "a", "chat", "Down", "Right", "Down"], "discord");
    terminal.step(&["Enter"], "needs Webhook");
    terminal.step(&["Escape"], "No alerts yet");
    node.qu(&format!("alert add discord chat --webhook {} --default", webhook.url));
    terminal.step(&[], "● enabled  chat");
    assert!(!terminal.step(&["e"], "•••").contains("127."));
    terminal.step(&["Escape"], "● enabled");

    terminal.step(&["1", "a", "shop", "Down", "Down", &target.url, "Down", "C-u", "200", "Enter"], "is not a duration");
    terminal.step(&["ms", "Enter"], "● up       shop");
    terminal.step(&["t", "y"], "the test was sent");
    assert_eq!(webhook.messages().len(), 1);
    terminal.step(&["e"], "Edit check");
    terminal.step(&["front", "Enter"], "● up       shopfront");
    assert_contains(node.read("cluster.yaml"), "interval: 200ms");
    terminal.step(&["s", "Enter"], "(silenced)");

    node.kill();
    assert_contains(terminal.step(&[], "STALE"), "shopfront");
    target.fail();
    node.start();
    terminal.step(&[], "✕ down     shopfront");
    assert_contains(terminal.step(&["Enter"], "so far"), "VOTES");
    terminal.step(&["4"], "● live     a");
    terminal.step(&["1", "d", "n", "d"], "Remove shopfront");
    assert_eq!(node.checks(), ["shopfront"]);
    terminal.step(&["y"], "No checks yet");
    terminal.step(&["q"], "it is restored");
    assert_eq!(terminal.run_tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"]), "0 1\n");
}

#[test]
fn the_longest_type_is_shown_and_a_database_check_is_edited() {
    let node = Node::started("a");
    node.qu("check add redis cache redis://:hunter2@127.0.0.1:1");
    node.qu("check add websocket feed ws://127.0.0.1:1");
    let terminal = Terminal::on(&node);
    assert!(!terminal.step(&["$QU tui", "Enter"], " websocket ").contains("hunter2"));
    assert!(!terminal.step(&["e"], "Edit check").contains("hunter2"));
    terminal.step(&["Up", "'value == PONG'", "Up", "FLUSHALL", "Enter"], "only reads");
    terminal.step(&["C-u", "ECHO PONG", "Enter"], " websocket ");
    eventually("the edit is saved", || node.read("cluster.yaml").contains("db_query: ECHO PONG"));
    assert_contains(node.read("cluster.yaml"), "value == PONG");
    assert_contains(node.read("cluster.yaml"), "redis://:hunter2@127.0.0.1:1");
}

#[test]
fn an_incident_is_read_acknowledged_and_noted_and_a_check_is_probed() {
    let node = Node::started("a");
    let target = Target::new();
    let terminal = Terminal::on(&node);
    terminal.step(&["$QU tui", "Enter"], "No checks yet");
    terminal.step(&["5"], "No incidents are on record.");
    node.qu(&format!("check add http shop {} --interval 300ms --objective 99.9", target.url));
    terminal.step(&["1"], "● up       shop");
    terminal.step(&["A"], "shop has no open incident");
    terminal.step(&["r"], "shop is up: 1/1 OK");

    target.fail();
    terminal.step(&[], "✕ down     shop");
    terminal.step(&["r"], "shop is down: 0/1 OK");
    terminal.step(&["A", "soon", "Enter"], "is not a duration");
    terminal.step(&["C-u", "4h", "Enter", "rolling back", "Enter"], "(acknowledged) status 503");
    let acknowledgement = &node.check("shop")["acknowledgement"];
    assert!(acknowledgement["note"] == "rolling back" && acknowledgement["until"].is_string(), "{acknowledgement}");
    terminal.step(&["Enter"], "Acknowledged by ");
    terminal.step(&["G"], "Objective 99.9%. Error budget left of 30 days: 43m");

    terminal.step(&["5"], "acknowledged status 503");
    terminal.step(&["U"], "open         status 503");
    terminal.step(&["C", "Enter", "Enter"], "no common cause is known for check shop");
    terminal.step(&["n", "it is the cache", "Enter"], "added a note to the incident of shop");
    let screen = terminal.step(&["Enter"], "TIMELINE");
    assert_contains(&screen, "acknowledgement withdrawn by ");
    assert_contains(&screen, ": it is the cache");
    target.recover();
    terminal.step(&["G"], "closed: recovered");
    terminal.step(&["Escape"], "ended        status 503");
    terminal.step(&["C"], " of shop has ended");
}

#[test]
fn ten_thousand_checks_are_scrolled_and_searched() {
    let mut node = Node::new("a");
    node.qu("init");
    let checks: String = (0..10_000)
        .map(|number| format!("- {{name: c{number:04}, type: tcp, target: '127.0.0.1:1', disabled: true}}\n"))
        .collect();
    let file = node.read("cluster.yaml").replace("checks: []\n", &format!("checks:\n{checks}"));
    fs::write(node.path("cluster.yaml"), file).unwrap();
    node.start().await_ready();
    let terminal = Terminal::on(&node);
    terminal.step(&["$QU tui", "Enter"], " 1 of 10000 ");
    terminal.step(&["G"], "c9999");
    assert_contains(terminal.step(&["/", "C123", "Enter"], " 1 of 10 "), "c1239");
    assert_contains(node.page("/?page=200"), "c9999");
}

#[test]
fn status_has_colour_only_on_a_terminal_and_follows_changes() {
    let node = Node::started("a");
    let target = Target::new();
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    let terminal = Terminal::on(&node);
    terminal.step(&["$QU status --watch", "Enter"], "shop  up ");
    assert_contains(terminal.run_tmux(&["capture-pane", "-pe"]), "mup");
    assert!(!node.qu("status").contains('\x1b'));
    let _piped = node.spawn("status --watch -o json");
    eventually("the first line is printed", || node.log().contains("\"state\":\"up\""));
    target.fail();
    terminal.step(&[], "shop  down ");
    eventually("the change is printed", || node.log().contains("\"state\":\"down\""));
    assert_contains(node.qu_error("tui"), "needs a terminal");
}

#[test]
fn a_generated_node_id_is_shown_after_its_host_name() {
    let node = Node::started("3f2a91c0-7b1e-4c55-9a0d-5e6f7a8b9c0d");
    let hostname = node.json("status")["peers"][0]["hostname"].as_str().unwrap().to_owned();
    // The column may be too narrow for all of it.
    let start = String::from_iter(format!("{hostname} (3f2a91c0").chars().take(20));
    let terminal = Terminal::on(&node);
    terminal.step(&["$QU tui", "Enter"], &format!("master {start}"));
    terminal.step(&["4"], &format!("● live     {start}"));
}

#[test]
fn on_another_host_a_check_is_edited_without_seeing_or_losing_its_credential() {
    let node = Node::started("a");
    node.qu("check add redis shop/cache redis://:hunter2@127.0.0.1:1");
    node.qu("check add push bank/job");
    let mut laptop = Node::new("laptop");
    laptop.set("SERVER", format!("http://{}", node.http_address()));
    laptop.set("TOKEN", node.qu("token create shop --role editor --namespace shop").trim());
    let terminal = Terminal::on(&laptop);
    assert!(!terminal.step(&["$QU tui", "Enter"], "shop/cache").contains("bank"));
    assert!(!terminal.step(&["e"], "Edit check").contains("hunter2"));
    terminal.step(&["s", "Enter"], "shop/caches");
    eventually("the edit is saved", || node.read("cluster.yaml").contains("shop/caches"));
    assert_contains(node.read("cluster.yaml"), "redis://:hunter2@127.0.0.1:1");
}
