package config

import "handoff/reduce"

// Budget is memory_limit, as the reducer takes it.
func (s *Settings) Budget() reduce.Budget { return reduce.Budget(s.MemoryLimit.Bytes) }
