package virt

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/digitalocean/go-libvirt"
)

// A Domain is a guest that libvirt knows.
type Domain struct {
	conn   *Conn
	handle libvirt.Domain
}

// Name returns the domain's name.
func (d Domain) Name() string { return d.handle.Name }

// UUID returns the domain's UUID, in its usual spelling.
func (d Domain) UUID() string { return formatUUID(d.handle.UUID) }

// Definition returns the domain as it runs, or as it will if it does not.
func (d Domain) Definition() (*Definition, error) {
	xml, err := d.conn.api.DomainGetXMLDesc(d.handle, 0)
	if err != nil {
		return nil, err
	}
	return ParseDefinition(xml)
}

// StoredXML returns all of the persistent definition, or "" if there is none.
func (d Domain) StoredXML() (string, error) { return d.storedXML(0) }

// MigratableStoredXML is StoredXML as libvirt would migrate it, without the defaults that an older libvirt would refuse.
func (d Domain) MigratableStoredXML() (string, error) {
	return d.storedXML(libvirt.DomainXMLMigratable)
}

func (d Domain) storedXML(flags libvirt.DomainXMLFlags) (string, error) {
	persistent, err := d.conn.api.DomainIsPersistent(d.handle)
	if libvirt.IsNotFound(err) {
		return "", nil
	} else if err != nil || persistent == 0 {
		return "", err
	}
	return d.conn.api.DomainGetXMLDesc(d.handle, flags|libvirt.DomainXMLInactive|libvirt.DomainXMLSecure)
}

// SavedXML returns the definition with which the domain's managed save would resume, or "" if it has none.
func (d Domain) SavedXML() (string, error) {
	if !HasManagedSave(d.Name()) {
		return "", nil
	}
	xml, err := d.conn.api.DomainSaveImageGetXMLDesc(managedSavePath(d.Name()), uint32(libvirt.DomainSaveImageXMLSecure))
	if err != nil {
		return "", fmt.Errorf("read the guest's managed save, which `virsh managedsave-remove` would discard: %w", err)
	}
	return xml, nil
}

// Capacity returns a disk's size, as the guest sees it.
func (d Domain) Capacity(target string) (int64, error) {
	_, capacity, _, err := d.conn.api.DomainGetBlockInfo(d.handle, target, 0)
	return int64(capacity), err
}

// MigratableXML returns the definition that a migration would begin with.
func (d Domain) MigratableXML() (string, error) {
	return d.conn.api.DomainGetXMLDesc(d.handle, libvirt.DomainXMLMigratable|libvirt.DomainXMLSecure)
}

// CheckMigratable returns libvirt's refusal of a migration with these flags. It starts nothing.
func (d Domain) CheckMigratable(flags uint32) error {
	_, _, err := d.conn.api.DomainMigrateBegin3Params(d.handle, nil, flags)
	return err
}

// Migrate has libvirt move the guest to a URI, and returns when that has ended. The flags must include --p2p.
func (d Domain) Migrate(uri string, flags uint32) error {
	_, err := d.conn.api.DomainMigratePerform3Params(d.handle, libvirt.OptString{uri}, nil, nil, libvirt.DomainMigrateFlags(flags))
	return err
}

// Autostarts reports whether the guest starts with its host.
func (d Domain) Autostarts() (bool, error) {
	autostart, err := d.conn.api.DomainGetAutostart(d.handle)
	return autostart != 0, err
}

// SetAutostart is for a domain that has a stored definition.
func (d Domain) SetAutostart(isOn bool) error {
	if isOn {
		return d.conn.api.DomainSetAutostart(d.handle, 1)
	}
	return d.conn.api.DomainSetAutostart(d.handle, 0)
}

// A State is whether a domain has a QEMU, and whether that runs.
type State int

// The states.
const (
	Off State = iota
	Running
	Paused
	// PausedByMigration includes a pause whose reason libvirt lost in a restart.
	PausedByMigration
)

var migrationPauses = []libvirt.DomainPausedReason{
	libvirt.DomainPausedMigration, libvirt.DomainPausedPostcopy, libvirt.DomainPausedPostcopyFailed, libvirt.DomainPausedUnknown,
}

// State returns the domain's state. One that has gone is Off.
func (d Domain) State() (State, error) {
	state, reason, err := d.conn.api.DomainGetState(d.handle, 0)
	switch {
	case libvirt.IsNotFound(err):
		return Off, nil
	case err != nil || state == int32(libvirt.DomainShutoff):
		return Off, err
	case state == int32(libvirt.DomainRunning):
		return Running, nil
	case state == int32(libvirt.DomainPaused) && slices.Contains(migrationPauses, libvirt.DomainPausedReason(reason)):
		return PausedByMigration, nil
	}
	return Paused, nil
}

// Suspend pauses the guest.
func (d Domain) Suspend() error { return d.conn.api.DomainSuspend(d.handle) }

// Resume lets the guest run.
func (d Domain) Resume() error { return d.conn.api.DomainResume(d.handle) }

// Destroy ends the domain's QEMU.
func (d Domain) Destroy() error { return d.conn.api.DomainDestroy(d.handle) }

// Undefine removes the definition and its records, and no file that they name.
func (d Domain) Undefine() error {
	const keepTPM = 1 << 6 // libvirt 8.9 and later
	const flags = libvirt.DomainUndefineKeepNvram | libvirt.DomainUndefineSnapshotsMetadata | libvirt.DomainUndefineCheckpointsMetadata
	err := d.conn.api.DomainUndefineFlags(d.handle, flags|keepTPM)
	if refusal, ok := errors.AsType[libvirt.Error](err); !ok || refusal.Code != uint32(libvirt.ErrInvalidArg) {
		return err
	}
	return d.conn.api.DomainUndefineFlags(d.handle, flags)
}

// Dump writes a running guest's memory to a file, as a migration stream.
func (d Domain) Dump(path string) error { return d.conn.api.DomainCoreDump(d.handle, path, 0) }

// A Job is the long operation that a domain is in, if any.
type Job struct {
	Active bool
	// Cancelled means that libvirt has given the job up, for whatever cause.
	Cancelled bool
	// Pass counts from 1 how often QEMU has looked for changed memory.
	Pass int64
	// MemoryProcessed is what QEMU wrote, and MemoryCovered the memory that this stands for.
	MemoryProcessed int64
	MemoryCovered   int64
	MemoryRemaining int64
	DiskProcessed   int64
	DiskRemaining   int64
}

// Job returns the job of a domain that has a QEMU.
func (d Domain) Job() (Job, error) {
	kind, params, err := d.conn.api.DomainGetJobStats(d.handle, 0)
	job := Job{Active: kind != int32(libvirt.DomainJobNone), Cancelled: kind == int32(libvirt.DomainJobCancelled) || kind == int32(libvirt.DomainJobFailed)}
	var fullPages, zeroPages, deltaPages, pageSize int64
	fields := map[string]*int64{
		"memory_normal": &fullPages, "memory_constant": &zeroPages, "compression_pages": &deltaPages, "memory_page_size": &pageSize,
		"memory_iteration": &job.Pass, "memory_processed": &job.MemoryProcessed, "memory_remaining": &job.MemoryRemaining,
		"disk_processed": &job.DiskProcessed, "disk_remaining": &job.DiskRemaining,
	}
	for _, param := range params {
		if value, ok := param.Value.I.(uint64); ok && fields[param.Field] != nil {
			*fields[param.Field] = int64(value)
		}
	}
	job.MemoryCovered = (fullPages + zeroPages + deltaPages) * pageSize
	return job, err
}

// DowntimeLimit returns QEMU's limit, which `virsh migrate-setmaxdowntime` sets.
func (d Domain) DowntimeLimit() (time.Duration, error) {
	limit, err := d.conn.api.DomainMigrateGetMaxDowntime(d.handle, 0)
	return time.Duration(limit) * time.Millisecond, err
}

// SetDowntimeLimit lasts until the end of the migration that is under way.
func (d Domain) SetDowntimeLimit(limit time.Duration) error {
	return d.conn.api.DomainMigrateSetMaxDowntime(d.handle, uint64(limit.Milliseconds()), 0)
}

// SpeedLimit returns what `virsh migrate-setspeed` set, in bytes a second.
func (d Domain) SpeedLimit() (int64, error) {
	mebibytes, err := d.conn.api.DomainMigrateGetMaxSpeed(d.handle, 0)
	return int64(min(mebibytes, 1<<30)) << 20, err
}
