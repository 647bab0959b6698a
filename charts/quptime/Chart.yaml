apiVersion: v2
name: quptime
description: An uptime monitor in which every pod probes, the pods vote, and one elected master sends each alert
type: application
version: 0.5.0
appVersion: 0.5.0
# For ValidatingAdmissionPolicy v1, and the sleep action of preStop.
kubeVersion: ">=1.30.0-0"
keywords: [monitoring, uptime, alerting]
