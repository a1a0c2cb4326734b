replicas: 1
existingConfig: {configMap: own, key: own.yaml, embeddedStore: true}
persistence: {existingClaim: own}
restartOnChange: false
preStopSeconds: 0
networkPolicy: {variables: []}
