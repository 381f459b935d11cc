# A hub, and a leaf on every node, so that a frame crosses the network once for each node that has
# clients. Both read: kubectl create configmap xorcast-nats --from-file deploy/nats
apiVersion: v1
kind: Service
metadata:
  name: xorcast-hub
spec:
  selector: {app: xorcast-hub}
  ports:
    - {name: nats, port: 4222}
    - {name: leaves, port: 7422}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: xorcast-hub
spec:
  replicas: 1
  strategy: {type: Recreate}  # two hubs would not know of each other
  selector:
    matchLabels: {app: xorcast-hub}
  template:
    metadata:
      labels: {app: xorcast-hub}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 8470
        runAsGroup: 8470
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: nats
          image: nats:2
          args: [--config, /etc/xorcast/hub.conf, --http_port, "8222"]
          env:
            - {name: NATS_LISTEN, value: "0.0.0.0:4222"}
            - {name: NATS_LEAF_LISTEN, value: "0.0.0.0:7422"}
            - name: NATS_ORIGIN_PASSWORD
              valueFrom:
                secretKeyRef: {name: xorcast, key: nats-origin-password}
            - name: NATS_SITE_PASSWORD
              valueFrom:
                secretKeyRef: {name: xorcast, key: nats-site-password}
          ports:
            - {name: nats, containerPort: 4222}
            - {name: leaves, containerPort: 7422}
            - {name: monitor, containerPort: 8222}
          readinessProbe:
            httpGet: {path: /healthz, port: monitor}
          livenessProbe:
            httpGet: {path: /healthz, port: monitor}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/xorcast}
      volumes:
        - name: config
          configMap: {name: xorcast-nats}
---
apiVersion: v1
kind: Service
metadata:
  name: xorcast-leaf
spec:
  selector: {app: xorcast-leaf}
  internalTrafficPolicy: Local  # a client reaches the leaf on its own node
  ports:
    - {name: nats, port: 4222}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: xorcast-leaf
spec:
  selector:
    matchLabels: {app: xorcast-leaf}
  template:
    metadata:
      labels: {app: xorcast-leaf}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 8470
        runAsGroup: 8470
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: nats
          image: nats:2
          args: [--config, /etc/xorcast/leaf.conf, --http_port, "8222"]
          env:
            - {name: NATS_LISTEN, value: "0.0.0.0:4222"}
            - name: NATS_SITE_PASSWORD
              valueFrom:
                secretKeyRef: {name: xorcast, key: nats-site-password}
            - name: NATS_HUB_URL
              value: nats-leaf://site:$(NATS_SITE_PASSWORD)@xorcast-hub:7422
          ports:
            - {name: nats, containerPort: 4222}
            - {name: monitor, containerPort: 8222}
          readinessProbe:
            httpGet: {path: /healthz, port: monitor}
          livenessProbe:
            httpGet: {path: /healthz, port: monitor}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/xorcast}
      volumes:
        - name: config
          configMap: {name: xorcast-nats}
