package main

import (
	"context"
	"fmt"
	"os"
	"syscall"
	"time"

	"handoff/internal/lab"
)

// measureLargeGuest has the three rows that share one large replica. The smaller guests that they are compared with
// come first.
func (r replicaRun) measureLargeGuest(ctx context.Context) error {
	var peakAtTenth int64
	if r.wants("memory") {
		err := inFreshLab(ctx, "a tenth of the data", func(b *bench) {
			b.replicateGuest(r.format, r.share(10))
			peakAtTenth = b.peakMemory()
		})
		if err != nil {
			return err
		}
	}
	var smallMove result
	if r.wants("move") {
		err := inFreshLab(ctx, "a twentieth of the data", func(b *bench) {
			smallMove = b.moveByReplica(b.replicateGuest(r.format, r.share(20)))
		})
		if err != nil {
			return err
		}
	}
	if !r.wants("memory") && !r.wants("stopped") && !r.wants("move") {
		return nil
	}
	return inFreshLab(ctx, "all of the data", func(b *bench) {
		g := b.replicateGuest(r.format, r.data)
		if r.wants("memory") {
			r.judgeMemory(b, peakAtTenth)
		}
		if r.wants("stopped") {
			r.measureStopped(b, g)
		}
		if r.wants("move") {
			r.judgeMove(b.moveByReplica(g), smallMove)
		}
	})
}

// replicateGuest starts the self-checking guest on a disk full of data, and makes its first copy on a link with no
// limit.
func (b *bench) replicateGuest(format string, data int64) *lab.Guest {
	disk := lab.Disk{Path: guestDisk, Format: format}
	b.createDisk(disk, data, data, withPages)
	g := b.newGuest(lab.Spec{
		Name: "guest", MemoryMiB: 256, Disks: []lab.Disk{disk},
		Workload: &lab.Workload{MemoryMiB: 16, DiskMiB: 4, FixedMiB: 8, HotKiB: 1024, MemoryRate: 200, DiskRate: 20},
	})
	b.sh(b.A, `virsh define "$1"; virsh start guest`, g.XML)
	b.must(g.Verify(b.A))

	b.configure(withHistory)
	defer b.configure("")
	b.addReplica()
	bytes, took := b.syncReplica()
	fmt.Fprintf(os.Stderr, "the first copy of %s: %s in %.0f s\n", binarySize(data), megabytes(bytes), took.Seconds())
	return g
}

// judgeMemory comes before any handoff, so that the bound has no allowance for data.
func (r replicaRun) judgeMemory(b *bench, peakAtTenth int64) {
	peak := b.peakMemory()
	bound, err := b.MemoryBound()
	b.must(err)
	verdict{
		work:   "the larger daemon's peak memory, in a first copy of " + binarySize(r.data),
		figure: binarySize(peak),
		beside: fmt.Sprintf("of %s: %s", binarySize(r.share(10)), binarySize(peakAtTenth)),
		target: "both within " + binarySize(bound),
		isMet:  max(peak, peakAtTenth) <= bound,
	}.print()
}

// measureStopped keeps the guest paused, so that its only changes are blocks of noise all over the disk.
func (r replicaRun) measureStopped(b *bench, g *lab.Guest) {
	const writes, blockSize, allowance = 256, 4096, 2_000_000
	const changes = writes * blockSize
	b.sh(b.A, `virsh suspend guest`)
	b.syncReplica()
	block := make([]byte, blockSize)
	for i := range int64(writes) {
		offset := i * (r.data / writes)
		withNoise(block, offset)
		b.writeInGuest(block, offset)
	}
	b.sh(b.A, `virsh destroy guest; virsh start --paused guest`)

	b.must(b.Link.Reshape(wan))
	bytes, took := b.syncReplica()
	if bytes < changes {
		b.must(fmt.Errorf("a round of %d bytes cannot have carried the changes", bytes))
	}
	verdict{
		work:   fmt.Sprintf("a round after the guest was stopped, with %s of data", binarySize(r.data)),
		figure: fmt.Sprintf("%s, in %.0f s", megabytes(bytes), took.Seconds()),
		beside: "the changes: " + megabytes(changes),
		target: "the changes and 2 MB",
		isMet:  bytes <= changes+allowance,
	}.print()
	b.sh(b.A, `virsh resume guest`)
	g.Forget()
	b.must(g.Verify(b.A))
}

// moveByReplica begins with fresh daemons and a fresh point, so that guests differ only in their data.
func (b *bench) moveByReplica(g *lab.Guest) result {
	b.must(b.Link.Reshape(wan))
	for _, h := range []*lab.Host{b.B, b.A} {
		b.must(h.Stop("handoff", syscall.SIGTERM))
		b.must(h.StartDaemon())
	}
	b.syncReplica()
	b.wait(awayFor)
	abort := func() { b.sh(b.A, `handoff abort guest`) }
	return b.observe(g, b.A, longestMove, nil, abort, func() error {
		_, err := b.A.Run("handoff", "move", "guest", "b")
		return err
	})
}

// longestMove ends a move that sends the whole disk, which would take hours.
const longestMove = 5 * time.Minute

func (r replicaRun) judgeMove(large, small result) {
	const target = 1.25
	describe := func(move result) string {
		if move.Capped {
			return fmt.Sprintf("over %.0f s", move.Time.Seconds())
		}
		return fmt.Sprintf("%.1f s and %s", move.Time.Seconds(), megabytes(move.Bytes))
	}
	ratio := large.Time.Seconds() / small.Time.Seconds()
	verdict{
		work:   fmt.Sprintf("`handoff move` at 10 Mbit/s, with a replica of %s of data", binarySize(r.data)),
		figure: fmt.Sprintf("%s, %.2f times as long", describe(large), ratio),
		beside: fmt.Sprintf("of %s: %s", binarySize(r.share(20)), describe(small)),
		target: "at most 1.25 times as long",
		isMet:  ratio <= target && !large.Capped && !small.Capped,
	}.print()
}
