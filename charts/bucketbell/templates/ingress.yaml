{{- if .Values.ingress.enabled }}
{{- if or (not .Values.gateway.create) .Values.gateway.external }}
  {{- fail "ingress.enabled needs a gateway that the chart runs" }}
{{- end }}
{{- if not .Values.ingress.hosts }}
  {{- fail "ingress.enabled needs ingress.hosts" }}
{{- end -}}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: bucketbell-default
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "bucketbell.labels" (list . "gateway") | nindent 4 }}
  {{- with .Values.ingress.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .Values.ingress.tlsSecretName }}
  tls:
    - {secretName: {{ quote . }}, hosts: {{ toJson $.Values.ingress.hosts }}}
  {{- end }}
  rules:
    {{- range .Values.ingress.hosts }}
    - host: {{ quote . }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: bucketbell-default, port: {name: s3}}
    {{- end }}
{{- end }}
