-- A project has one shelf for each kind of item. An item's id begins with its shelf's letter.

local project = ns .. 'knowledge:' .. request.project .. ':'
local WORKING = project .. 'w:'

local function shelf_of(id)
  return project .. string.sub(id, 1, 1) .. ':'
end

-- Keys of working memory last as long as its last item, so a project that falls idle leaves nothing behind.
local function expire_with(shelf, keys)
  local last = redis.call('HGET', shelf .. 'meta', 'until')
  if not last then return end
  for _, key in ipairs(keys) do redis.call('PEXPIREAT', shelf .. key, last) end
end

-- Returns in how many indexes the item was, or nil if there is no such item.
local function remove_item(id)
  local shelf = shelf_of(id)
  local footprint = redis.call('HGET', shelf .. 'footprints', id)
  redis.call('ZREM', shelf .. 'expiry', id)
  redis.call('ZREM', shelf .. 'order', id)
  if not footprint then return nil end
  footprint = cjson.decode(footprint)
  for _, term in ipairs(footprint.terms) do redis.call('ZREM', shelf .. 'term:' .. term, id) end
  for _, group in ipairs(footprint.groups) do redis.call('ZREM', shelf .. 'group:' .. group, id) end
  for _, field in ipairs(redis.call('HKEYS', shelf .. 'meta')) do
    if string.sub(field, 1, 8) == 'vectors:' then
      redis.call('HDEL', shelf .. field, id)
      redis.call('HDEL', shelf .. field .. ':signs', id)
    end
  end
  redis.call('HDEL', shelf .. 'items', id)
  redis.call('HDEL', shelf .. 'footprints', id)
  redis.call('HINCRBY', shelf .. 'meta', 'length', 0 - footprint.length)
  if redis.call('EXISTS', shelf .. 'items') == 0 then redis.call('DEL', shelf .. 'meta') end
  return #footprint.terms
end

local function place_item(shelf, entry)
  local footprint = cjson.decode(entry.footprint)
  local last = tonumber(redis.call('HGET', shelf .. 'meta', 'last') or 0)
  local position = string.format('%.0f', math.max(now * 1000000, last + 1))
  redis.call('HSET', shelf .. 'footprints', entry.id, entry.footprint)
  redis.call('HSET', shelf .. 'meta', 'last', position)
  redis.call('HINCRBY', shelf .. 'meta', 'length', footprint.length)
  redis.call('ZADD', shelf .. 'order', position, entry.id)
  for _, group in ipairs(footprint.groups) do redis.call('ZADD', shelf .. 'group:' .. group, position, entry.id) end
  local keys = {}
  for index, term in ipairs(footprint.terms) do
    keys[index] = 'term:' .. term
    redis.call('ZADD', shelf .. keys[index], entry.postings[index], entry.id)
  end
  return keys
end

-- An item that is there already keeps its place, and working memory gets its new lifetime. Returns the work done.
local function add_item(entry)
  local shelf = shelf_of(entry.id)
  local new = redis.call('HSET', shelf .. 'items', entry.id, entry.body) == 1
  local keys = new and place_item(shelf, entry) or {}
  if entry.lifetime then
    local expires = math.ceil(((entry.since or now) + entry.lifetime) * 1000)
    local last = math.max(expires, tonumber(redis.call('HGET', shelf .. 'meta', 'until') or 0))
    redis.call('ZADD', shelf .. 'expiry', string.format('%.0f', expires), entry.id)
    redis.call('HSET', shelf .. 'meta', 'until', string.format('%.0f', last))
    if not new then
      for index, term in ipairs(cjson.decode(entry.footprint).terms) do keys[index] = 'term:' .. term end
    end
    for _, field in ipairs(redis.call('HKEYS', shelf .. 'meta')) do
      if string.sub(field, 1, 8) == 'vectors:' then expire_with(shelf, {field, field .. ':signs'}) end
    end
    expire_with(shelf, keys)
    expire_with(shelf, {'items', 'footprints', 'order', 'expiry', 'meta'})
  end
  return #keys
end

-- Its body, when it was stored and when it expires; false if it is gone.
local function read_item(id)
  local shelf = shelf_of(id)
  local body, expires = redis.call('HGET', shelf .. 'items', id), redis.call('ZSCORE', shelf .. 'expiry', id)
  if not body or (expires and tonumber(expires) <= now * 1000) then return false end
  return {body, redis.call('ZSCORE', shelf .. 'order', id), expires}
end
