-- Stores one item. Its id comes from its content, so sending it twice stores it once.

add_item(request.entry)
local shelf, id = shelf_of(request.entry.id), request.entry.id
return {request.entry.body, redis.call('ZSCORE', shelf .. 'order', id), redis.call('ZSCORE', shelf .. 'expiry', id)}
