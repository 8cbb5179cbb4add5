# kubectl apply -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: steadycast
resources:
  - kubernetes/namespace.yaml
  - kubernetes/instances.yaml
  - kubernetes/balancer.yaml
images:
  # Build docker/Dockerfile, push it, and name it here.
  - name: steadycast
    newName: registry.example.com/steadycast
    newTag: latest
configMapGenerator:
  - name: site
    literals:
      - STEADYCAST_ORIGIN=https://origin.example.com
      # The balancer is DOMAIN. The instances are steadycast-0.DOMAIN, steadycast-1.DOMAIN and so on.
      - DOMAIN=video.example.com
      - GROUPS_BY=address
      # The cluster's pod network, where the balancers are. No viewer may have an address in it.
      - STEADYCAST_TRUSTED_PROXIES=10.244.0.0/16
  - name: haproxy
    files:
      - haproxy/haproxy.cfg
