# Merge this into the ConfigMap argocd-cm. One health check serves all three kinds.
apiVersion: v1
kind: ConfigMap
metadata: {name: argocd-cm}
data:
  # Under ServerSideApply, Argo CD would take the defaults inside a list for a difference.
  resource.customizations.ignoreDifferences.lotkeeper.io_Lot: |
    jqPathExpressions:
      - .spec.paths[]? | select(.recursive == true) | .recursive
      - .spec.paths[]? | select(.exclude == false) | .exclude
  resource.customizations: |
    "lotkeeper.io/*":
      health.lua: |
        local waits = {
          PolicyNotFound = true, ParentNotFound = true, ClaimNotBound = true,
          Scanning = true, Measuring = true, Fetching = true,
        }
        if obj.status ~= nil and obj.status.observedGeneration == obj.metadata.generation then
          for _, condition in ipairs(obj.status.conditions or {}) do
            if condition.type == "Ready" then
              if condition.status == "True" or condition.reason == "Expired" then
                return {status = "Healthy", message = condition.message}
              end
              return {status = waits[condition.reason] and "Progressing" or "Degraded", message = condition.message}
            end
          end
        end
        return {status = "Progressing", message = "Waiting for Lotkeeper"}
