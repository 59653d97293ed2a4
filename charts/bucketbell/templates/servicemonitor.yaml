{{- if .Values.monitoring.serviceMonitor.enabled }}
{{- /* Metrics have Services of their own, so that a LoadBalancer for S3 does not expose them. */}}
{{- range $component, $port := dict "operator" 9002 "gateway" 9001 }}
apiVersion: v1
kind: Service
metadata:
  name: bucketbell-{{ $component }}-metrics
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "bucketbell.labels" (list $ "metrics") | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "bucketbell.selector" (list $ $component) | nindent 4 }}
  ports:
    - {name: metrics, port: {{ $port }}, targetPort: metrics}
---
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: bucketbell
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "bucketbell.labels" (list . "metrics") | fromYaml | merge (deepCopy .Values.monitoring.serviceMonitor.labels) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "bucketbell.selector" (list . "metrics") | nindent 6 }}
  podTargetLabels: [bucketbell.io/gateway]
  endpoints:
    - port: metrics
      interval: {{ .Values.monitoring.serviceMonitor.interval }}
{{- end }}
