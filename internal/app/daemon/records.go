package daemon

import (
	"time"

	"handoff/internal/syncx"
)

const returnRecordsEvery = 5 * time.Second

// keepRecords gives libvirt the records of snapshots that a `handoff move` has left with us, as when it was killed.
func (d *Daemon) keepRecords() {
	complaint := ""
	_ = syncx.Every(d.ctx, returnRecordsEvery, nil, func() error {
		if err := d.host.ReturnRecords(d.ctx); err != nil && err.Error() != complaint && d.ctx.Err() == nil {
			complaint = err.Error()
			d.log.WithError(err).Warn("libvirt lacks records of snapshots or checkpoints")
		}
		return nil
	})
}
