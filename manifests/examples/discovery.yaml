# The operator creates the UptimeCheck ingress-shop-shop.example.com, which probes https://shop.example.com/health.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: shop
  annotations:
    quptime.io/check: "true"
    quptime.io/path: /health
    quptime.io/interval: 1m
    quptime.io/alerts: oncall
spec:
  tls: [{hosts: [shop.example.com]}]
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: shop, port: {number: 80}}}}
---
# The operator creates the UptimeCheck service-shop-80, a TCP check.
apiVersion: v1
kind: Service
metadata:
  name: shop
  annotations:
    quptime.io/check: "true"
spec:
  selector: {app: shop}
  ports: [{port: 80, targetPort: 8080}]
---
# The operator creates the UptimeCheck cronjob-backup, which is down when a Job fails or none ends in time.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: backup
  annotations:
    quptime.io/check: "true"
    quptime.io/grace: 2h
spec:
  schedule: "30 2 * * *"
  timeZone: Europe/Berlin
  jobTemplate:
    spec:
      template:
        spec:
          restartPolicy: Never
          containers: [{name: backup, image: registry.example.com/backup}]
