# Three nodes under mutual TLS. Needs the secret tenprint-node, and an image made
# from deploy/Dockerfile. These manifests pass a schema check, and have not been run.
apiVersion: v1
kind: Service
metadata:
  name: tenprint
spec:
  clusterIP: None
  # Nodes have to find each other before they can become ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: tenprint
  ports:
    - { name: index, port: 7400 }
    - { name: http, port: 7480 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tenprint
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: tenprint
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tenprint
spec:
  serviceName: tenprint
  replicas: 3
  # No node is ready until a majority runs.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: tenprint
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tenprint
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 7400
        runAsGroup: 7400
        fsGroup: 7400
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: tenprint
      containers:
        - name: node
          image: tenprint:0.1.0
          args:
            - node
            - --data=/var/lib/tenprint/data
            - --listen=0.0.0.0:7400
            - --advertise=$(POD).tenprint.$(NAMESPACE).svc:7400
            - --join=tenprint-0.tenprint:7400,tenprint-1.tenprint:7400,tenprint-2.tenprint:7400
            - --http=0.0.0.0:7480
            - --certs=/certs
            - --memory=1GiB
            - --log-format=json
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
          ports:
            - { name: index, containerPort: 7400 }
            - { name: http, containerPort: 7480 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          # --memory, and room for requests in flight.
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/tenprint }
            - { name: certs, mountPath: /certs, readOnly: true }
      volumes:
        - name: certs
          # 288 is 0440: a node refuses a key that every user can read.
          secret: { secretName: tenprint-node, defaultMode: 288 }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
