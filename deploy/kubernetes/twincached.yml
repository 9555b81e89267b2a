# A pair on Kubernetes 1.25 or later. Set the image below, and fill in the Secret as
# docs/containers.md shows. Clients connect to twincached:11211.

# Empty on purpose: a secret that is printed here is no secret. The pods wait until it has the key
# `secret`, and applying this file again leaves that key alone.
apiVersion: v1
kind: Secret
metadata:
  name: twincached
---
# One name for both pods. Each dials every address of it, and skips its own.
apiVersion: v1
kind: Service
metadata:
  name: twincached-peers
spec:
  clusterIP: None
  # A pod is not ready until it has copied from its peer, so it must be found before that.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: twincached
  ports:
    - name: replication
      port: 11212
      targetPort: replication
---
# The clients' one address, which leads to the pods that are ready.
apiVersion: v1
kind: Service
metadata:
  name: twincached
spec:
  # A client's connections all reach one pod, so it reads its own writes across them.
  sessionAffinity: ClientIP
  selector:
    app.kubernetes.io/name: twincached
  ports:
    - name: memcache
      port: 11211
      targetPort: memcache
---
# Draining a host waits until the other pod has the data.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: twincached
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: twincached
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: twincached
spec:
  replicas: 2
  serviceName: twincached-peers
  # A lost pod is replaced whatever the state of the other. Updates still go one pod at a time.
  podManagementPolicy: Parallel
  # A pod that could not look its peer up starts empty, and is ready. This gives the two time to
  # meet before an update stops the pod that has the data.
  minReadySeconds: 60
  selector:
    matchLabels:
      app.kubernetes.io/name: twincached
  template:
    metadata:
      labels:
        app.kubernetes.io/name: twincached
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: twincached
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        runAsGroup: 65534
        fsGroup: 65534
        seccompProfile:
          type: RuntimeDefault
      # For the preStop hook, and up to 10 s in which the node hands its last writes to its peer.
      terminationGracePeriodSeconds: 30
      containers:
        - name: twincached
          image: twincached:latest
          imagePullPolicy: IfNotPresent
          args:
            - --memory-limit=256
            - --peer=twincached-peers
            - --peer-secret-file=/etc/twincached/secret
            - --sync
            - --metrics-listen=:9150
            - --extended=no_slabs_mem_requested
            - --verbose
          ports:
            - name: memcache
              containerPort: 11211
            - name: replication
              containerPort: 11212
            - name: metrics
              containerPort: 9150
          # The sizing rule of docs/operations.md: --memory-limit, an index for the smallest items,
          # 64 MiB for replication, and the rest for the clients' buffers.
          resources:
            requests:
              cpu: 250m
              memory: 512Mi
            limits:
              memory: 512Mi
          readinessProbe:
            httpGet:
              path: /ready
              port: metrics
            periodSeconds: 1
            timeoutSeconds: 2
            failureThreshold: 2
          # Not /ready, or a long full copy would get the pod killed.
          livenessProbe:
            httpGet:
              path: /metrics
              port: metrics
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # The Service takes a moment to stop sending clients to a pod that is going.
          lifecycle:
            preStop:
              exec:
                command: [sleep, "5"]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: secret
              mountPath: /etc/twincached
              readOnly: true
      volumes:
        - name: secret
          secret:
            secretName: twincached
            defaultMode: 0440
            items:
              - key: secret
                path: secret
