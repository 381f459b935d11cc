apiVersion: v1
kind: Service
metadata:
  name: xorcast-origin
spec:
  selector: {app: xorcast-origin}
  ports:
    - {name: http, port: 8470}
---
# The files to serve. Fill it, or name a claim of your own below.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: xorcast-library
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: xorcast-origin
spec:
  serviceName: xorcast-origin
  replicas: 1  # one process must know every cache
  selector:
    matchLabels: {app: xorcast-origin}
  template:
    metadata:
      labels: {app: xorcast-origin}
    spec:
      enableServiceLinks: false  # they would add variables that begin with XORCAST_
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 8470
        runAsGroup: 8470
        seccompProfile: {type: RuntimeDefault}
        fsGroup: 8470
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: origin
          image: xorcast
          imagePullPolicy: IfNotPresent
          args: [serve]
          env:
            - name: XORCAST_TOKEN
              valueFrom:
                secretKeyRef: {name: xorcast, key: token}
            - {name: XORCAST_ADMIN_TOKEN_FILE, value: /secrets/admin-token}
            - name: NATS_ORIGIN_PASSWORD
              valueFrom:
                secretKeyRef: {name: xorcast, key: nats-origin-password}
            - {name: XORCAST_TRANSPORT, value: nats}
            - name: XORCAST_NATS_URL
              value: nats://origin:$(NATS_ORIGIN_PASSWORD)@xorcast-hub:4222
            - {name: XORCAST_CLIENTS, value: "8"}  # the clients' replicas
            - {name: XORCAST_CACHE_SIZE, value: 2GiB}  # less than a client's volume
            - {name: XORCAST_PREFETCH, value: "true"}
            - {name: XORCAST_LOG_FORMAT, value: json}
          ports:
            - {name: http, containerPort: 8470}
          startupProbe:
            httpGet: {path: /-/health, port: http}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /-/health, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /-/health, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /data}
            - {name: library, mountPath: /library, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: secrets
          secret:
            secretName: xorcast
            items: [{key: admin-token, path: admin-token}]
        - name: library
          persistentVolumeClaim: {claimName: xorcast-library, readOnly: true}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
