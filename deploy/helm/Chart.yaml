apiVersion: v2
name: ezauthz
description: Authorization service for Envoy
type: application
version: 0.1.0
appVersion: 0.1.0
# For the preStop hook's `sleep` action: the image has no shell.
kubeVersion: ">=1.30.0-0"
