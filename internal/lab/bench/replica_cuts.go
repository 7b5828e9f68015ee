package main

import (
	"fmt"
	"syscall"
	"time"

	"handoff/internal/lab"
)

// measureCuts sends noise, so that the bytes do not depend on the modes that each run happens to choose.
func (r replicaRun) measureCuts(b *bench) {
	const cuts, target = 5, 1.05
	data := r.share(80)
	disk := lab.Disk{Path: guestDisk, Format: r.format}
	b.createDisk(disk, data, data, withNoise)
	b.startBare(disk)
	line := link(100)
	b.must(b.Link.Reshape(line.shape))

	whole := b.countFirstCopy(data, 0)
	interrupted := b.countFirstCopy(data, cuts)
	ratio := float64(interrupted) / float64(whole)
	verdict{
		work:   fmt.Sprintf("the first copy of %s at %s, cut and rebooted five times", binarySize(data), line.name),
		figure: fmt.Sprintf("%s, %.3f times", megabytes(interrupted), ratio),
		beside: "not cut: " + megabytes(whole),
		target: "at most 1.05 times",
		isMet:  ratio <= target,
	}.print()
}

// countFirstCopy cuts the link at even steps through the data, and reboots the two hosts in turn.
func (b *bench) countFirstCopy(data int64, cuts int) int64 {
	const stallLimit = 10 * time.Minute
	b.addReplica()
	before := b.linkBytes()
	for cut := range cuts {
		due := data * int64(cut+1) / int64(cuts+1)
		b.must(lab.Await(stallLimit, func() error {
			if sent := b.linkBytes() - before; sent < due {
				return fmt.Errorf("the first copy has stalled at %s", megabytes(sent))
			}
			return nil
		}))
		b.Link.SetDown(true)
		b.reboot(b.Hosts()[cut%2])
		b.Link.SetDown(false)
		b.sh(b.A, `handoff replica resume guest`) // This only spares the wait for the next try.
	}
	// The round that the last cut broke may be the first to end.
	b.must(lab.Await(time.Minute, func() error {
		_, err := b.A.Run("handoff", "replica", "sync", "guest")
		return err
	}))
	sent := b.linkBytes() - before
	b.checkReplica(guestDisk)
	b.removeReplica()
	return sent
}

// reboot takes away all that a host has outside its disks, and gives the daemon no warning. Only the page cache
// stays, since the lab's hosts share the machine's kernel.
func (b *bench) reboot(h *lab.Host) {
	b.must(h.Stop("handoff", syscall.SIGKILL))
	if h == b.A {
		b.sh(h, `virsh destroy guest`)
	}
	b.must(h.Stop("libvirtd", syscall.SIGKILL))
	b.sh(h, `rm -r /run/handoff /run/libvirt /run/libvirtd.pid`)

	b.must(h.StartLibvirt())
	if h == b.A {
		b.sh(h, `virsh start guest`)
	}
	b.must(h.StartDaemon())
}
