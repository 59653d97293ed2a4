# Three pods on TiKV, serving HTTPS to the namespaces that carry a label. Its Secrets are in the operator's namespace.
apiVersion: bucketbell.io/v1alpha1
kind: ObjectGateway
metadata:
  name: production
spec:
  replicas: 3
  tikv:
    pd: ["store-pd.tikv.svc:2379"]
    tlsSecretRef: {name: store-cluster-client-secret}
  tls:
    secretRef: {name: bucketbell-production-tls}
  namespaceSelector:
    matchLabels: {bucketbell.example/tier: production}
  resources:
    requests: {cpu: 1, memory: 512Mi}
  notifications:
    endpointDeny: ["192.0.2.0/24"]
---
# A gateway that runs elsewhere. The Secret has its root keys as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
apiVersion: bucketbell.io/v1alpha1
kind: ObjectGateway
metadata:
  name: elsewhere
spec:
  external:
    endpoint: http://gateway.example:9000
    credentialsRef: {namespace: storage, name: root}
