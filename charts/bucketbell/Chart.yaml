apiVersion: v2
name: bucketbell
description: An S3 store for Kubernetes whose events can be trusted
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.33.0-0"
keywords: [s3, object-storage, notifications, kafka, amqp, tikv]
