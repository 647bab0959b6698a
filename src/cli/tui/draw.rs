//! Draws the screen. Only the visible rows of a list are built, so drawing stays fast with many checks.

use jiff::Timestamp;
use ratatui::{
    Frame,
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    style::{Style, Stylize},
    text::{Line, Span},
    widgets::{Block, Borders, Paragraph, Row, Table, Wrap},
};

use super::{
    app::{App, Mode},
    form::Form,
    snapshot::Snapshot,
    tabs::{KeyHints, Tab, badge},
};
use crate::{
    model::{
        Health, Shape,
        text::{format_percent, format_seconds, format_timestamp},
    },
    protocol::{history::CheckHistory, hostnames::Hostnames, status::CheckExplanation},
};

/// The width of the column of field names in a form.
const LABEL_WIDTH: usize = 22;

const SEARCH_HINTS: KeyHints = &[("↵", "keep"), ("esc", "clear")];
const FORM_HINTS: KeyHints = &[("↵", "save"), ("esc", "cancel"), ("↑↓", "field"), ("←→", "choose"), ("^u", "clear")];
const CONFIRM_HINTS: KeyHints = &[("y", "yes"), ("n", "no")];
const DETAIL_HINTS: KeyHints = &[
    ("esc", "back"),
    ("↑↓", "scroll"),
    ("e", "edit"),
    ("t", "test"),
    ("s", "silence"),
    ("p", "pause"),
    ("d", "remove"),
    ("q", "quit"),
];

/// Draws one frame. It changes `app` only to fit the scroll positions to the size of the screen.
pub fn draw(frame: &mut Frame<'_>, app: &mut App) {
    let [summary, tabs, body, notice, hints] =
        Layout::vertical([Length(1), Length(1), Fill(1), Length(3), Length(1)]).areas(frame.area());
    let rule = Block::new().borders(Borders::TOP).border_style(Style::new().dim());
    frame.render_widget(summary_line(&app.snapshot), summary);
    frame.render_widget(rule.clone().title(tab_line(app)), tabs);
    match &app.mode {
        Mode::Editing(form) => draw_form(frame, body, form),
        _ if app.focus.is_some() => draw_detail(frame, body, app),
        _ => draw_list(frame, body, app),
    }
    frame.render_widget(Paragraph::new(notice_line(app)).wrap(Wrap { trim: true }).block(rule), notice);
    frame.render_widget(hint_line(app), hints);
}

/// The top line: how many checks are in each state, and the state of the cluster.
fn summary_line(snapshot: &Snapshot) -> Line<'static> {
    let mut line = Line::from(" qu ".bold().reversed());
    for state in [Health::Down, Health::Degraded, Health::Unknown, Health::Up] {
        let count = snapshot.checks.iter().filter(|check| check.state == state && !check.disabled).count();
        if count > 0 {
            line.push_span(Span::styled(format!(" {count} {state} "), badge(state, false).style));
        }
    }
    line.push_span(match &snapshot.cluster {
        _ if snapshot.error.is_some() => " STALE: reconnecting…".red().bold(),
        Some(cluster) if !cluster.quorum => " STALE: no quorum".red().bold(),
        Some(cluster) if cluster.stale => " STALE: waiting for fresh results".red().bold(),
        Some(cluster) => {
            let live = cluster.peers.iter().filter(|peer| peer.live).count();
            let master = cluster.leader.as_ref().map_or("none".into(), |id| snapshot.hostnames.label_host_first(id));
            format!(" {live}/{} nodes live, master {master}", cluster.peers.len()).into()
        }
        None => " connecting…".into(),
    });
    line
}

/// The titles of the tabs, and the position of the selection.
fn tab_line(app: &App) -> Line<'static> {
    let mut line = Line::default();
    for tab in Tab::ALL {
        let title = Span::from(format!(" {} {} ", tab as usize + 1, tab.title())).not_dim();
        line.push_span(if tab == app.tab { title.bold().reversed() } else { title });
    }
    if !app.matches.is_empty() {
        line.push_span(format!(" {} of {} ", app.selected + 1, app.matches.len()));
    }
    line
}

/// The line under the body. It shows the most important of: a prompt, an error, help, a result, and a warning.
fn notice_line(app: &App) -> Line<'static> {
    let search = app.search.text();
    match (&app.mode, &app.message, &app.snapshot.error) {
        (Mode::Confirming(question, _), ..) => question.clone().bold().into(),
        (Mode::Searching, ..) => format!("/{search}▏").into(),
        (Mode::Editing(Form { error: Some(error), .. }), ..) | (_, Some(Err(error)), _) => error.clone().red().into(),
        (Mode::Editing(form), ..) => field_help(form),
        (_, Some(Ok(message)), _) => message.clone().green().into(),
        (.., Some(connection_error)) => connection_error.clone().red().into(),
        _ if !search.is_empty() => format!("/{search}  (esc clears)").into(),
        _ => warning_line(&app.snapshot),
    }
}

/// The help of the field under the cursor, and the syntax of its value.
fn field_help(form: &Form) -> Line<'static> {
    let rows = form.rows();
    let Some(row) = rows.get(form.cursor) else { return Line::default() };
    let syntax = match row.field.shape {
        Shape::Timestamp => "; or a duration from now, such as 30m",
        Shape::Map(_) => "; NAME=VALUE pairs, separated by spaces",
        Shape::Phrases(_) => "; put each one in quotes",
        Shape::Words(_) | Shape::References(_) => "; separated by commas",
        _ => "",
    };
    format!("{}{syntax}", row.field.help).into()
}

fn warning_line(snapshot: &Snapshot) -> Line<'static> {
    let Some(cluster) = &snapshot.cluster else { return Line::default() };
    match cluster.warnings.as_slice() {
        [] => Line::default(),
        [only] => only.clone().yellow().into(),
        all @ [first, ..] => format!("1 of {} warnings in `qu status`: {first}", all.len()).yellow().into(),
    }
}

/// The bottom line: the keys that work now.
fn hint_line(app: &App) -> Line<'static> {
    let hints = match &app.mode {
        Mode::Searching => SEARCH_HINTS,
        Mode::Editing(_) => FORM_HINTS,
        Mode::Confirming(..) => CONFIRM_HINTS,
        Mode::Browsing if app.focus.is_some() => DETAIL_HINTS,
        Mode::Browsing => app.tab.key_hints(),
    };
    hints.iter().flat_map(|&(key, label)| [key.cyan().bold(), format!(" {label}  ").into()]).collect()
}

fn draw_list(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    if app.matches.is_empty() {
        let text = if app.snapshot.cluster.is_none() {
            String::new()
        } else if app.tab.count(&app.snapshot) == 0 && app.tab != Tab::Peers {
            format!("No {} yet. Press a to add one.", app.tab.title().to_lowercase())
        } else {
            "No matches.".into()
        };
        frame.render_widget(Paragraph::new(format!("\n\n{text}")).centered(), area);
        return;
    }
    // The header takes one row.
    app.page_size = usize::from(area.height).max(2) - 1;
    // Scroll as little as it takes to fill the page and to keep the selection on it.
    let first = app.first_visible.min(app.matches.len().saturating_sub(app.page_size));
    app.first_visible = first.clamp((app.selected + 1).saturating_sub(app.page_size), app.selected);

    let visible = app.matches.iter().enumerate().skip(app.first_visible).take(app.page_size);
    let rows = visible.map(|(position, index)| {
        let row = app.tab.row(&app.snapshot, *index);
        if position == app.selected { row.reversed() } else { row }
    });
    let (titles, widths): (Vec<_>, Vec<_>) = app.tab.columns().iter().copied().unzip();
    frame.render_widget(Table::new(rows, widths).header(Row::new(titles).bold()), area);
}

fn draw_detail(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let lines = match app.detail.as_deref() {
        Some(Ok((explanation, history))) => {
            [explanation_lines(explanation, &app.snapshot.hostnames), history_lines(history)].concat()
        }
        Some(Err(error)) => vec![error.to_string().red().into()],
        None => Vec::new(),
    };
    let width = usize::from(area.width).max(1);
    let wrapped_height: usize = lines.iter().map(|line| line.width().div_ceil(width).max(1)).sum();
    // Wrapping between words can take a little more than that.
    let max_scroll = (wrapped_height + 2).saturating_sub(area.height.into());
    app.detail_scroll = app.detail_scroll.min(max_scroll as u16);
    frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: false }).scroll((app.detail_scroll, 0)), area);
}

/// The top of the detail view: the check, the reason for its state, and each node's vote.
fn explanation_lines(
    CheckExplanation { check, explanation }: &CheckExplanation,
    hostnames: &Hostnames,
) -> Vec<Line<'static>> {
    let mut lines = vec![Line::from(vec![
        badge(check.state, check.disabled),
        format!("  {}  ", check.name).bold(),
        format!("{} {}", check.kind, check.target).into(),
    ])];
    lines.extend(check.summary(Timestamp::now()).map(Line::from));
    lines.extend(explanation.reasoning.iter().cloned().map(Line::from));
    for silence in &check.silenced_by {
        lines.push(format!("Notifications are suppressed by the silence {silence}.").into());
    }
    if !explanation.results.is_empty() {
        lines.extend(heading("VOTES".into()));
    }
    for result in &explanation.results {
        let vote = &result.vote;
        let millis = result.details.latency().as_secs_f64() * 1000.0;
        let node = hostnames.label_host_first(&vote.node);
        lines.push(state_line(vote.state, format!("{node}  {millis:.1}ms  {}", vote.detail)));
    }
    lines
}

/// The bottom of the detail view: uptime and incidents.
fn history_lines(history: &CheckHistory) -> Vec<Line<'static>> {
    let uptime = &history.summary.uptime;
    let title =
        format!("HISTORY  uptime {}, incidents {}", format_percent(uptime.uptime_percent), uptime.incident_count);
    let mut lines = Vec::from(heading(title));
    for incident in &history.incidents {
        let started = format_timestamp(incident.started);
        let duration = format_seconds(incident.seconds);
        let ongoing = if incident.ended.is_none() { " so far" } else { "" };
        lines.push(state_line(incident.state, format!("{started}  {duration}{ongoing}  {}", incident.detail)));
    }
    lines
}

fn heading(text: String) -> [Line<'static>; 2] {
    [Line::default(), text.bold().into()]
}

/// A line that starts with a state's badge, padded so that the texts line up.
fn state_line(state: Health, text: String) -> Line<'static> {
    let badge = badge(state, false);
    Line::from(vec![Span::styled(format!("{:11}", badge.content), badge.style), text.into()])
}

fn draw_form(frame: &mut Frame<'_>, area: Rect, form: &Form) {
    let rows = form.rows();
    let input_width = usize::from(area.width).saturating_sub(LABEL_WIDTH + 2).max(1);
    let first_visible = (form.cursor + 2).saturating_sub(area.height.into()).min(form.cursor);
    let title = format!("{} {}", if form.id.is_some() { "Edit" } else { "New" }, form.noun);
    let position = format!("  field {} of {}", form.cursor + 1, rows.len());

    let mut lines = vec![Line::from(vec![title.bold(), position.dim()])];
    for (index, row) in rows.iter().enumerate().skip(first_visible) {
        let is_current = index == form.cursor;
        let mut text = row.mask(&row.input.text());
        if is_current && row.choices().is_some_and(|choices| !choices.is_empty()) {
            text = format!("‹ {text} ›");
        } else if is_current {
            let caret = scroll_to_caret(&mut text, row.mask(&row.input.before_caret), input_width);
            frame.set_cursor_position((area.x + (LABEL_WIDTH + 1 + caret) as u16, area.y + lines.len() as u16));
        }
        let label = format!("{:>LABEL_WIDTH$}", row.field.key);
        let label = if is_current { label.cyan().bold() } else { label.dim() };
        lines.push(Line::from(vec![label, " ".into(), text.into()]));
    }
    frame.render_widget(Paragraph::new(lines), area);
}

/// Drops characters from the start of `text` until the caret is within `width` columns. Returns the caret's column.
fn scroll_to_caret(text: &mut String, mut before_caret: String, width: usize) -> usize {
    while Span::raw(&before_caret).width() > width {
        let excess = before_caret.chars().count().saturating_sub(width).max(1);
        before_caret = before_caret.chars().skip(excess).collect();
        *text = text.chars().skip(excess).collect();
    }
    Span::raw(&before_caret).width()
}
