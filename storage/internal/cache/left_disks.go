package cache

import (
	"path/filepath"

	"handoff/internal/durable"
	"handoff/storage/internal/hostfile"
	"handoff/storage/internal/stamp"
)

// Departures remembers the disks that guests left behind on this host, so that a
// guest that comes back can replace its own older copy and nothing else.
type Departures struct{ dir string }

// NewDepartures returns the record in a state directory.
func NewDepartures(stateDir string) Departures {
	return Departures{filepath.Join(stateDir, "departed")}
}

type leftDiskRecord struct {
	Domain string      `json:"domain"`
	Stamp  stamp.Stamp `json:"stamp"`
}

func (leftDiskRecord) FormatVersion() int { return 1 }

func (d Departures) look(domain, path string) (record string, now leftDiskRecord, err error) {
	if path, err = hostfile.Resolve(path); err == nil {
		now.Stamp, err = stamp.Of(path)
	}
	// libvirt changes the file's owner back after the guest has gone.
	now.Domain, now.Stamp.Changed = domain, 0
	return filepath.Join(d.dir, hostfile.NameFor(path)+".json"), now, err
}

// Record notes that a domain has left this file behind as it is now.
func (d Departures) Record(domain, path string) error {
	record, now, err := d.look(domain, path)
	if err != nil {
		return err
	}
	return durable.Save(record, now)
}

// LeftBy reports whether the domain left this file, and nobody has written it since.
func (d Departures) LeftBy(domain, path string) bool {
	record, now, err := d.look(domain, path)
	then, loadErr := durable.Load[leftDiskRecord](record)
	return err == nil && loadErr == nil && then == now
}
