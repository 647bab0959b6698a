//! A real Kubernetes cluster, either the API server alone or with a node that runs pods, and builders for resources.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::Pid;
use tempfile::TempDir;

use super::{Node, Process, eventually, run, under_test};

/// The root of the repository.
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A cluster run by `tests/local-k8s`. Dropping it stops the cluster.
pub struct Kubernetes(TempDir);

impl Kubernetes {
    /// `tier` is `api` or `node`.
    pub fn start(tier: &str) -> Self {
        let kubernetes = Self(tempfile::tempdir().unwrap());
        run(&mut kubernetes.local_k8s(&format!("up {tier}")), "").unwrap();
        kubernetes
    }

    /// An API server with qu's CRDs installed.
    pub fn with_crds() -> Self {
        let kubernetes = Self::start("api");
        kubernetes.kubectl("apply -f crds");
        kubernetes.kubectl("wait --for condition=Established crd --all");
        kubernetes
    }

    pub fn local_k8s(&self, line: &str) -> Command {
        let mut command = Command::new(format!("{ROOT}/tests/local-k8s/local-k8s"));
        command.env("LOCAL_K8S_STATE", self.0.path().join("state")).env("KUBECACHEDIR", self.0.path().join("cache"));
        command.args(line.split_whitespace()).current_dir(ROOT);
        command
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.0.path().join("state/kubeconfig")
    }

    pub fn try_kubectl(&self, line: &str, input: &str) -> Result<String, String> {
        run(&mut self.local_k8s(&format!("run kubectl {line}")), input)
    }

    #[track_caller]
    pub fn kubectl(&self, line: &str) -> String {
        self.try_kubectl(line, "").unwrap()
    }

    pub fn helm(&self, line: &str) -> Result<String, String> {
        run(&mut self.local_k8s(&format!("run helm {line}")), "")
    }

    #[track_caller]
    pub fn apply(&self, yaml: &str) {
        self.try_kubectl("apply -f -", yaml).unwrap();
    }

    /// A field of a resource, or an empty string. `resource` is as for `kubectl get`, and `path` is a JSONPath without
    /// spaces.
    pub fn field(&self, resource: &str, path: &str) -> String {
        self.try_kubectl(&format!("get {resource} -o jsonpath={{{path}}}"), "").unwrap_or_default()
    }

    #[track_caller]
    pub fn await_field(&self, resource: &str, path: &str, value: &str) {
        eventually(&format!("{path} of {resource} is {value}"), || self.field(resource, path) == value);
    }

    #[track_caller]
    pub fn await_reason(&self, resource: &str, condition: &str, reason: &str) {
        self.await_field(resource, &format!(".status.conditions[?(@.type=='{condition}')].reason"), reason);
    }

    pub fn operator_for(&self, node: &Node) -> Process {
        operator(node, &self.kubeconfig(), "")
    }

    /// A kubeconfig with exactly the permissions of the pods of the release `qu` in `namespace`.
    pub fn kubeconfig_of_pods(&self, namespace: &str) -> PathBuf {
        self.kubeconfig_of("qu", namespace)
    }

    /// Creates a namespace, and a user who has nothing but the role `edit` in it.
    pub fn tenant(&self, namespace: &str) -> Tenant<'_> {
        self.kubectl(&format!("create namespace {namespace}"));
        self.kubectl(&format!("create serviceaccount dev -n {namespace}"));
        self.kubectl(&format!(
            "create rolebinding dev -n {namespace} --clusterrole edit --serviceaccount {namespace}:dev"
        ));
        let plugins = self.0.path().join(format!("plugins-{namespace}"));
        std::fs::create_dir(&plugins).unwrap();
        std::os::unix::fs::symlink(under_test("BINARY", env!("CARGO_BIN_EXE_qu")), plugins.join("kubectl-qu")).unwrap();
        let tenant = Tenant { cluster: self, kubeconfig: self.kubeconfig_of("dev", namespace), plugins };
        eventually("the role includes qu's resources", || {
            tenant.try_kubectl("auth can-i patch uptimechecks", "").is_ok()
        });
        tenant
    }

    fn kubeconfig_of(&self, account: &str, namespace: &str) -> PathBuf {
        let path = self.0.path().join(format!("{namespace}-{account}.kubeconfig"));
        let token = self.kubectl(&format!("create token {account} -n {namespace}"));
        std::fs::copy(self.kubeconfig(), &path).unwrap();
        self.kubectl(&format!("--kubeconfig {} config set-credentials pods --token {token}", path.display()));
        self.kubectl(&format!(
            "--kubeconfig {} config set-context --current --user pods --namespace {namespace}",
            path.display()
        ));
        path
    }

    /// The process id of `apiserver` in the tier `api`, or of `node` in the tier `node`.
    pub fn pid(&self, name: &str) -> Pid {
        let record = std::fs::read_to_string(self.0.path().join("state/pids").join(name)).unwrap();
        Pid::from_raw(record.split(' ').next().unwrap().parse().unwrap()).unwrap()
    }
}

impl Drop for Kubernetes {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs =
                "logs -n quptime -l app.kubernetes.io/name=quptime --all-containers --prefix --tail 25 --ignore-errors";
            for line in ["get pods,quptime -A -o wide", "get events -A --field-selector type=Warning", logs] {
                eprintln!(
                    "{}",
                    self.try_kubectl(&format!("{line} --request-timeout 5s"), "").unwrap_or_else(|error| error)
                );
            }
        }
        let _ = self.local_k8s("down").status();
    }
}

/// A user of one namespace, with `kubectl qu` installed.
pub struct Tenant<'a> {
    cluster: &'a Kubernetes,
    kubeconfig: PathBuf,
    plugins: PathBuf,
}

impl Tenant<'_> {
    pub fn command(&self, line: &str) -> Command {
        let mut command =
            self.cluster.local_k8s(&format!("run env KUBECONFIG={} kubectl {line}", self.kubeconfig.display()));
        command.env("PATH", format!("{}:{}", self.plugins.display(), std::env::var("PATH").unwrap()));
        command
    }

    pub fn try_kubectl(&self, line: &str, input: &str) -> Result<String, String> {
        run(&mut self.command(line), input)
    }

    #[track_caller]
    pub fn kubectl(&self, line: &str) -> String {
        self.try_kubectl(line, "").unwrap()
    }

    #[track_caller]
    pub fn apply(&self, yaml: &str) {
        self.try_kubectl("apply -f -", yaml).unwrap();
    }
}

/// Starts `qu operator` next to `node`.
pub fn operator(node: &Node, kubeconfig: &Path, flags: &str) -> Process {
    Process::spawn(
        node.command(&format!("operator {flags}")).env("KUBECONFIG", kubeconfig),
        &node.home.path().join("log"),
    )
}

/// The YAML of one of qu's resources. `spec` is the inside of a flow mapping.
pub fn resource(kind: &str, namespace: &str, name: &str, spec: &str) -> String {
    format!(
        "---\napiVersion: quptime.io/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}, namespace: {namespace}}}\nspec: {{{spec}}}\n"
    )
}

/// The YAML of an HTTP check. `more` adds fields to its spec.
pub fn check(namespace: &str, name: &str, url: &str, more: &str) -> String {
    resource("UptimeCheck", namespace, name, &format!("type: http, target: '{url}', interval: 500ms, {more}"))
}

/// The YAML of a Discord alert that takes its URL from [`secret`].
pub fn discord(namespace: &str, name: &str, more: &str) -> String {
    resource(
        "UptimeAlert",
        namespace,
        name,
        &format!("discord: {{webhookSecretRef: {{name: hook, key: url}}}}, {more}"),
    )
}

/// The YAML of the Secret `hook`. `label` says whether the operator may use it.
pub fn secret(namespace: &str, url: &str, label: bool) -> String {
    let metadata = format!("{{name: hook, namespace: {namespace}, labels: {{quptime.io/secret: '{label}'}}}}");
    format!("---\napiVersion: v1\nkind: Secret\nmetadata: {metadata}\nstringData: {{url: '{url}'}}\n")
}
