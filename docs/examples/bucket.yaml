# A Bucket with every setting. Omit one, and S3 clients may set it as they like.
apiVersion: bucketbell.io/v1alpha1
kind: Bucket
metadata:
  name: archive
spec:
  gateway: default
  bucketName: archive.example
  placement: default-placement
  deletionPolicy: Retain
  keyOverlapSeconds: 86400
  versioning: Enabled
  acl: private
  objectLock:
    defaultRetention: {mode: GOVERNANCE, days: 30}
  policy: |
    {
      "Version": "2012-10-17",
      "Statement": [{
        "Effect": "Allow",
        "Principal": {"AWS": "arn:aws:iam::media:user/bucket-photos"},
        "Action": "s3:GetObject",
        "Resource": "arn:aws:s3:::archive.example/*"
      }]
    }
  lifecycle:
    - {id: old-versions, noncurrentDays: 90, newerNoncurrentVersions: 3}
    - {id: unfinished, abortIncompleteUploadDays: 7}
  cors:
    - {allowedOrigins: ["https://app.example"], allowedMethods: [GET, HEAD], maxAgeSeconds: 600}
  tags: {team: media}
