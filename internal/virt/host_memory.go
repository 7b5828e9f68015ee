package virt

// HostMemory returns bytes. What the page cache holds counts as available.
func (c *Conn) HostMemory() (total, available int64, err error) {
	const allCells = -1
	// The first call asks how many fields this libvirt has.
	_, count, err := c.api.NodeGetMemoryStats(0, allCells, 0)
	if err != nil {
		return 0, 0, err
	}
	stats, _, err := c.api.NodeGetMemoryStats(count, allCells, 0)
	bytes := map[string]int64{}
	for _, stat := range stats {
		bytes[stat.Field] = int64(stat.Value) << 10
	}
	return bytes["total"], bytes["free"] + bytes["buffers"] + bytes["cached"], err
}
