# A weekly maintenance window. The checks are still probed, and when the window closes, qu notifies only those whose
# state has changed.
apiVersion: quptime.io/v1alpha1
kind: UptimeSilence
metadata:
  name: patching
spec:
  selector: team=db
  comment: the databases restart for updates
  window: {days: [sat], from: "22:00", to: "02:00", timeZone: Europe/Berlin}
