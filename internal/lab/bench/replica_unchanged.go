package main

import (
	"fmt"
	"time"

	"handoff/internal/lab"
)

// measureUnchanged reports the worst of its rounds.
func (r replicaRun) measureUnchanged(b *bench) {
	const mostBytes, longest = 100_000, 2 * time.Second
	data := r.share(20)
	for _, format := range []string{"qcow2", "raw"} {
		disk := lab.Disk{Path: guestDisk, Format: format}
		b.createDisk(disk, r.diskSize, data, withPages)
		b.startBare(disk)
		b.must(b.Link.Reshape(lab.Shape{}))
		b.addReplica()
		b.syncReplica()

		b.must(b.Link.Reshape(wan))
		var worstBytes int64
		var worstTime time.Duration
		for range r.runs {
			bytes, took := b.syncReplica()
			worstBytes = max(worstBytes, bytes)
			worstTime = max(worstTime, took)
		}
		verdict{
			work:   fmt.Sprintf("a round with no change, on %s of %s with %s of data", binarySize(r.diskSize), format, binarySize(data)),
			figure: fmt.Sprintf("%.1f kB, %.2f s", float64(worstBytes)/1e3, worstTime.Seconds()),
			target: "under 100 kB and 2 s",
			isMet:  worstBytes < mostBytes && worstTime < longest,
		}.print()
		b.removeReplica()
		b.removeGuest()
	}
}
