package virt

import "github.com/digitalocean/go-libvirt"

// PollBalloon has a running guest asked for its statistics every so many seconds, or with 0 never.
func (d Domain) PollBalloon(seconds int32) error {
	return d.conn.api.DomainSetMemoryStatsPeriod(d.handle, seconds, libvirt.DomainMemLive)
}

// FreeMemory returns the bytes that the guest last said it does not use, or 0 if it has never said.
func (d Domain) FreeMemory() (int64, error) {
	stats, err := d.conn.api.DomainMemoryStats(d.handle, uint32(libvirt.DomainMemoryStatNr), 0)
	for _, stat := range stats {
		if stat.Tag == int32(libvirt.DomainMemoryStatUnused) {
			return int64(stat.Val) << 10, nil
		}
	}
	return 0, err
}
