package virt

import (
	"slices"
	"time"

	"github.com/digitalocean/go-libvirt"
)

// AbortMigration is `virsh domjobabort`, for an outgoing migration that had begun by some moment. It leaves
// any other job alone. It also wakes libvirt's thread for that migration, and may be repeated to do so.
func (d Domain) AbortMigration(begunBy time.Time) (isFound bool, err error) {
	asked := time.Now()
	kind, params, err := d.conn.api.DomainGetJobStats(d.handle, 0)
	if err != nil {
		return false, err
	}
	// A job that has been cancelled does not tell its age, and cannot be harmed.
	isOutgoing := false
	isMeant := kind == int32(libvirt.DomainJobCancelled)
	for _, param := range params {
		switch value := param.Value.I.(type) {
		case int32:
			const outgoing = int32(libvirt.DomainJobOperationStrMigrationOut)
			isOutgoing = isOutgoing || param.Field == "operation" && value == outgoing
		case uint64:
			began := asked.Add(-time.Duration(value) * time.Millisecond)
			isMeant = isMeant || param.Field == "time_elapsed" && began.Before(begunBy)
		}
	}
	if !isOutgoing || !isMeant {
		return false, nil
	}
	return true, d.conn.api.DomainAbortJob(d.handle)
}

// IsPausedInPreCopy reports whether a migration has the domain paused, and has not switched to post-copy. At the
// destination, that is a QEMU which has never run the guest.
func (d Domain) IsPausedInPreCopy() bool {
	state, reason, err := d.conn.api.DomainGetState(d.handle, 0)
	return err == nil && state == int32(libvirt.DomainPaused) && reason == int32(libvirt.DomainPausedMigration)
}

// CheckMigratable returns libvirt's refusal of a migration with these flags. It starts nothing.
func (d Domain) CheckMigratable(flags uint32) error {
	_, _, err := d.conn.api.DomainMigrateBegin3Params(d.handle, nil, flags)
	return err
}

// Migrate has libvirt move the guest to a URI, and returns when that has ended. The flags must include --p2p.
func (d Domain) Migrate(uri string, flags uint32) error {
	to := libvirt.OptString{uri}
	_, err := d.conn.api.DomainMigratePerform3Params(d.handle, to, nil, nil, libvirt.DomainMigrateFlags(flags))
	return err
}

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

// Job returns the job of a domain that has a QEMU. Handoff's own backup counts as none, since it ends within the
// time for which libvirt has another job wait.
func (d Domain) Job() (Job, error) {
	kind, params, err := d.conn.api.DomainGetJobStats(d.handle, 0)
	if slices.ContainsFunc(params, saysBackup) && !d.hasOthersBackup() {
		return Job{}, nil
	}
	job := Job{
		Active:    kind != int32(libvirt.DomainJobNone),
		Cancelled: kind == int32(libvirt.DomainJobCancelled) || kind == int32(libvirt.DomainJobFailed),
	}
	var fullPages, zeroPages, deltaPages, pageSize int64
	fields := map[string]*int64{
		"memory_normal": &fullPages, "memory_constant": &zeroPages, "compression_pages": &deltaPages,
		"memory_page_size": &pageSize, "memory_iteration": &job.Pass,
		"memory_processed": &job.MemoryProcessed, "memory_remaining": &job.MemoryRemaining,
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
