//! A real Kubernetes API server.

use std::{path::PathBuf, process::Command};

use tempfile::TempDir;

use super::{Node, Process, eventually, run};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct ApiServer(TempDir);

impl ApiServer {
    /// With qu's definitions installed.
    pub fn start() -> Self {
        let server = Self(tempfile::tempdir().unwrap());
        run(server.local_k8s().args(["up", "api"]), "").unwrap();
        server.kubectl(&format!("apply -f {ROOT}/crds"));
        server.kubectl("wait --for condition=Established crd --all");
        server
    }

    fn local_k8s(&self) -> Command {
        let mut command = Command::new(format!("{ROOT}/tests/local-k8s/local-k8s"));
        command.env("LOCAL_K8S_STATE", self.0.path().join("state"));
        command
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.0.path().join("state/kubeconfig")
    }

    pub fn try_kubectl(&self, line: &str, input: &str) -> Result<String, String> {
        let mut command = Command::new("kubectl");
        command.env("KUBECONFIG", self.kubeconfig()).env("KUBECACHEDIR", self.0.path().join("cache"));
        run(command.args(line.split_whitespace()), input)
    }

    #[track_caller]
    pub fn kubectl(&self, line: &str) -> String {
        self.try_kubectl(line, "").unwrap()
    }

    #[track_caller]
    pub fn apply(&self, yaml: &str) {
        self.try_kubectl("apply -f -", yaml).unwrap();
    }

    /// `resource` is as for `kubectl get`, and `path` a JSONPath without spaces.
    pub fn field(&self, resource: &str, path: &str) -> String {
        self.kubectl(&format!("get {resource} -o jsonpath={{{path}}}"))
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
        Process::spawn(node.command("operator").env("KUBECONFIG", self.kubeconfig()), &node.home.path().join("log"))
    }

    pub fn pid(&self) -> rustix::process::Pid {
        let record = std::fs::read_to_string(self.0.path().join("state/pids/apiserver")).unwrap();
        rustix::process::Pid::from_raw(record.split(' ').next().unwrap().parse().unwrap()).unwrap()
    }
}

impl Drop for ApiServer {
    fn drop(&mut self) {
        let _ = self.local_k8s().arg("down").status();
    }
}
