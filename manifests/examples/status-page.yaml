# A page at /pages/NAMESPACE/status/ on the public listener, and at / for its host.
apiVersion: quptime.io/v1alpha1
kind: UptimeStatusPage
metadata:
  name: status
spec:
  title: Example status
  host: status.shop.example.com
  accent: "#0b5fff"
  supportUrl: https://shop.example.com/help
  groups:
    - title: Shop and checkout
      components:
        # One row for several checks, which need not be public.
        - name: Payments
          description: Cards and invoices
          selector: service=payments
    # A row for each public check with this label.
    - title: APIs
      selector: tier=api
