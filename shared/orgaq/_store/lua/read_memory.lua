-- The share of maxmemory in use.

return exact(memory_used())
