package migrate

import (
	"errors"
	"fmt"
	"time"
)

const heartbeatEvery = 250 * time.Millisecond

// watch keeps the journal's time fresh, and ends a transfer whose QEMU takes no more data.
func (in *incoming) watch() {
	ticker := time.NewTicker(heartbeatEvery)
	defer ticker.Stop()
	limit := in.host.config().LinkTimeout.Duration
	for {
		select {
		case <-in.ended.done:
			return
		case <-ticker.C:
		}
		in.host.journal.touchArrival(in.id)
		if since := in.writingSince.Load(); since != nil && time.Since(*since) > limit {
			in.cancel(fmt.Errorf("QEMU or its disk has taken no data for link_timeout, %s", limit))
		}
	}
}

// closeOnCancel frees whatever waits on QEMU or on libvirt, once the transfer has failed.
func (q *incomingQEMU) closeOnCancel(cause error) {
	if errors.Is(cause, errQEMU) {
		// libvirt is about to be asked for QEMU's last words.
		time.AfterFunc(diagnoseAfter+diagnoseLimit, q.close)
		return
	}
	q.close()
}
