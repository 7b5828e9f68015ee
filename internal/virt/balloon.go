package virt

import (
	"github.com/digitalocean/go-libvirt"

	"handoff/internal/virt/domxml"
)

// PollBalloon has a running guest asked for its statistics every so many seconds, or with 0 never.
func (d Domain) PollBalloon(seconds int32) error {
	return d.conn.api.DomainSetMemoryStatsPeriod(d.handle, seconds, libvirt.DomainMemLive)
}

// BalloonStats are in bytes. Only Actual is QEMU's. The others are what the guest last said, or 0 if it never has.
type BalloonStats struct {
	// Actual is the memory that the balloon leaves the guest.
	Actual int64
	// Unused is free. Usable also has the caches that the guest could drop, and not its kernel's reserves.
	Unused, Usable int64
	// LastUpdate is in seconds.
	LastUpdate int64
}

// BalloonStats takes what is free as usable, if the guest's driver does not tell them apart.
func (d Domain) BalloonStats() (stats BalloonStats, err error) {
	tagged, err := d.conn.api.DomainMemoryStats(d.handle, uint32(libvirt.DomainMemoryStatNr), 0)
	hasUsable := false
	for _, stat := range tagged {
		switch libvirt.DomainMemoryStatTags(stat.Tag) {
		case libvirt.DomainMemoryStatActualBalloon:
			stats.Actual = int64(stat.Val) << 10
		case libvirt.DomainMemoryStatUnused:
			stats.Unused = int64(stat.Val) << 10
		case libvirt.DomainMemoryStatUsable:
			stats.Usable = int64(stat.Val) << 10
			hasUsable = true
		case libvirt.DomainMemoryStatLastUpdate:
			stats.LastUpdate = int64(stat.Val)
		}
	}
	if !hasUsable {
		stats.Usable = stats.Unused
	}
	return stats, err
}

// SetMemory sets the bytes that a running guest's balloon is to leave it. The guest follows in its own time.
func (d Domain) SetMemory(bytes int64) error {
	return d.conn.api.DomainSetMemoryFlags(d.handle, uint64(bytes>>10), uint32(libvirt.DomainMemLive))
}

// SetTrimNote changes the running domain alone. With nil it removes the note.
func (d Domain) SetTrimNote(note *domxml.TrimNote) error {
	var element, prefix libvirt.OptString
	if note != nil {
		element = libvirt.OptString{note.XML()}
		prefix = libvirt.OptString{"handoff"}
	}
	return d.conn.api.DomainSetMetadata(d.handle, int32(libvirt.DomainMetadataElement), element, prefix,
		libvirt.OptString{domxml.TrimNamespace}, libvirt.DomainAffectLive)
}
