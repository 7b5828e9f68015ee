package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"handoff/internal/lab"
)

const (
	// The disk is large enough for a backup that reads all of it to outlast a load.
	rateDiskSize = gib
	rateLoadTime = 500 * time.Millisecond
	// A round may not end while the guest writes faster than it sends, so the load stops after this long.
	longestRoundLoad = 20 * time.Second
)

var rateLoads = []diskLoad{{"write", mib, 1}, {"randwrite", 4096, 1}, {"randwrite", 4096, 32}, {"randread", 4096, 32}}

// A rateSample is the MB/s of the guest with a replica, and of the one without.
type rateSample struct{ replicated, plain float64 }

// measureRate has two guests take turns, of which one has a replica. The other is paused meanwhile.
func (r replicaRun) measureRate(b *bench) {
	start := func(name, path string) *lab.Guest {
		disk := lab.Disk{Path: path, Format: r.format, Cache: "writeback"}
		b.createDisk(disk, rateDiskSize, rateDiskSize, withPages)
		return b.startOnDisk(name, disk, "threads")
	}
	plain := start("plain", baseDisk)
	replicated := start("guest", guestDisk)
	b.addReplica()
	b.syncReplica()

	for _, load := range rateLoads {
		// The first run of a load pays for fresh memory, and for translating the guest's code.
		b.runLoad(replicated, load, rateLoadTime)
		b.runLoad(plain, load, rateLoadTime)
		var between, inRound, inBackup, inStockBackup []rateSample
		// The target between rounds is close to the noise, and these samples are cheap.
		for range 2*r.runs + 1 {
			between = append(between, rateSample{
				replicated: b.runLoad(replicated, load, rateLoadTime),
				plain:      b.runLoad(plain, load, rateLoadTime),
			})
		}
		judgeRate(load, "between rounds", between, 97)
		for range r.runs {
			// The round is to find the changes of this load.
			b.runLoad(replicated, load, rateLoadTime)
			rate := b.runLoadDuringRound(replicated, load)
			inRound = append(inRound, rateSample{replicated: rate, plain: b.runLoad(plain, load, rateLoadTime)})
		}
		judgeRate(load, "during a whole round", inRound, 60)
		for range r.runs {
			rate, duration := b.runLoadDuringBackup(replicated, load)
			usual := b.runLoad(plain, load, duration)
			inBackup = append(inBackup, rateSample{replicated: rate, plain: usual})
			rate = b.runLoadDuringStockBackup(plain, load, duration)
			inStockBackup = append(inStockBackup, rateSample{replicated: rate, plain: usual})
		}
		judgeRate(load, "during a round's backup job", inBackup, 60)
		judgeRate(load, "during a stock backup job that nobody reads", inStockBackup, 60)
	}
}

// runLoadDuringRound repeats the load from the start of a round to its end, and returns the mean.
func (b *bench) runLoadDuringRound(g *lab.Guest, load diskLoad) (megabytesPerSecond float64) {
	b.sh(b.A, `sync; virsh resume guest`)
	defer b.sh(b.A, `virsh suspend guest`)
	ended := make(chan error, 1)
	go func() {
		_, err := b.A.Run("handoff", "replica", "sync", "guest")
		ended <- err
	}()
	began := time.Now()
	var sum, count float64
	for count == 0 || len(ended) == 0 && time.Since(began) < longestRoundLoad {
		sum += b.askLoad(g, load, rateLoadTime)
		count++
	}
	b.must(<-ended)
	fmt.Fprintf(os.Stderr, "a round beside %s took %.1f s\n", load, time.Since(began).Seconds())
	return sum / count
}

// runLoadDuringStockBackup shows what QEMU's copy-before-write costs by itself.
func (b *bench) runLoadDuringStockBackup(g *lab.Guest, load diskLoad, duration time.Duration) float64 {
	const backup = `<domainbackup mode='pull'>
		<server transport='unix' socket='/var/lib/libvirt/qemu/stock-backup.sock'/>
		<disks><disk name='vda' type='file'><scratch file='/var/lib/libvirt/qemu/stock.scratch'/></disk></disks>
	</domainbackup>`
	b.sh(b.A, `echo "$2" >/run/backup.xml; virsh backup-begin "$1" /run/backup.xml`, g.Name, backup)
	defer b.sh(b.A, `virsh domjobabort "$1"`, g.Name)
	return b.runLoad(g, load, duration)
}

func judgeRate(load diskLoad, when string, samples []rateSample, target float64) {
	var replicated, plain, shares []float64
	for _, sample := range samples {
		replicated = append(replicated, sample.replicated)
		plain = append(plain, sample.plain)
		shares = append(shares, 100*sample.replicated/sample.plain)
	}
	verdict{
		work: fmt.Sprintf("the guest's %s, %s", load, when),
		figure: fmt.Sprintf("%.1f MB/s, %.0f%% (%.0f to %.0f)",
			median(replicated), median(shares), slices.Min(shares), slices.Max(shares)),
		beside: fmt.Sprintf("no replica: %.1f MB/s", median(plain)),
		target: fmt.Sprintf("%.0f%%", target),
		isMet:  median(shares) >= target,
	}.print()
}

// runLoadDuringBackup shortens the load until one backup job covers all of it, and returns that duration too.
func (b *bench) runLoadDuringBackup(g *lab.Guest, load diskLoad) (megabytesPerSecond float64, duration time.Duration) {
	b.sh(b.A, `sync; virsh resume guest`)
	defer b.sh(b.A, `virsh suspend guest`)
	for duration = rateLoadTime; duration > rateLoadTime/8; duration /= 2 {
		if rate, isCovered := b.tryLoadDuringBackup(g, load, duration); isCovered {
			return rate, duration
		}
		fmt.Fprintf(os.Stderr, "the backup job did not outlast a load of %s\n", duration)
	}
	b.must(errors.New("no backup job has lasted long enough to measure the guest during it"))
	return 0, 0
}

// tryLoadDuringBackup uses the round of `replica verify`, whose job reads the whole disk whatever has changed.
func (b *bench) tryLoadDuringBackup(g *lab.Guest, load diskLoad, duration time.Duration) (rate float64, isCovered bool) {
	ended := make(chan error, 1)
	go func() {
		_, err := b.A.Run("handoff", "replica", "verify", "guest")
		ended <- err
	}()
	for len(ended) == 0 && b.backupAge() == 0 {
		b.wait(10 * time.Millisecond)
	}
	began := time.Now()
	rate = b.askLoad(g, load, duration)
	took := time.Since(began)
	isCovered = b.backupAge() >= took
	b.must(<-ended)
	return rate, isCovered
}

// backupAge is 0 unless QEMU is copying what the guest overwrites. libvirt's own job begins before that.
func (b *bench) backupAge() time.Duration {
	const script = `virsh 'domjobinfo guest; qemu-monitor-command guest query-block-jobs' 2>&1 |
		awk '/^Time elapsed/ {age = $3} /"type": *"backup"/ {isCopying = 1} END {print isCopying ? age + 0 : 0}'`
	return time.Duration(b.number(script)) * time.Millisecond
}
