# Checks go on being probed. When a window closes, only what has changed meanwhile is sent.
apiVersion: quptime.io/v1alpha1
kind: UptimeSilence
metadata:
  name: patching
spec:
  selector: team=db
  comment: the databases restart for updates
  window: {days: [sat], from: "22:00", to: "02:00", timeZone: Europe/Berlin}
