package virt

import (
	"time"

	"github.com/digitalocean/go-libvirt"
)

// AbortMigration is `virsh domjobabort`, for an outgoing migration that had begun by some moment. It leaves any
// other job alone. It also wakes libvirt's thread for that migration, and can be repeated for that.
func (d Domain) AbortMigration(begunBy time.Time) (isFound bool, err error) {
	asked := time.Now()
	kind, params, err := d.conn.api.DomainGetJobStats(d.handle, 0)
	if err != nil {
		return false, err
	}
	// A job that has been cancelled does not tell its age, and cannot be harmed.
	isOutgoing, isMeant := false, kind == int32(libvirt.DomainJobCancelled)
	for _, param := range params {
		switch value := param.Value.I.(type) {
		case int32:
			isOutgoing = isOutgoing || param.Field == "operation" && value == int32(libvirt.DomainJobOperationStrMigrationOut)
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
