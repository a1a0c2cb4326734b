-- Makes the edits to a response's headers that ezauthz has put in the Check's metadata.
local function applies(edits, status)
  for _, range in ipairs(edits.statuses) do
    if range[1] <= status and status <= range[2] then return true end
  end
  return false
end

function envoy_on_response(handle)
  local headers = handle:headers()
  local status = tonumber(headers:get(":status"))
  local metadata = handle:streamInfo():dynamicMetadata():get("envoy.filters.http.ext_authz") or {}
  for _, edits in ipairs(metadata.ezauthz_response or {}) do
    if applies(edits, status) then
      for _, line in ipairs(edits.add) do headers:add(line[1], line[2]) end
      for _, line in ipairs(edits.set) do headers:replace(line[1], line[2]) end
      for _, name in ipairs(edits.remove) do headers:remove(name) end
    end
  end
end
