package main

import (
	"encoding/json"
	"errors"
	"os/exec"
	"time"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// These contenders do something before the handoff that is measured.
var (
	afterWarm = oursBy("Handoff after warm", func(b *bench, s snapshot, limit time.Duration, progress func(result)) result {
		b.inHaste(func() { b.sh(b.A, `handoff warm guest b`) })
		time.Sleep(awayFor)
		return handoff.move(b, s, limit, progress)
	})
	wayBack           = oursBy("Handoff, the way back", comeBack("--off"))
	wayBackWithMemory = oursBy("Handoff, the way back with memory kept", comeBack(""))
	afterFailure      = oursBy("Handoff, retry after a failure at 80%", (*bench).retry)
	afterEstimate     = oursBy("Handoff after estimate", func(b *bench, s snapshot, limit time.Duration, progress func(result)) result {
		var estimate control.Estimate
		b.must(json.Unmarshal([]byte(b.sh(b.A, `handoff estimate guest b --json`)), &estimate))
		r := handoff.move(b, s, limit, progress)
		r.Estimate = &estimate
		return r
	})
	serial = contender{name: "overlay create, copy, apply, in " + serialMode, move: (*bench).oneStageAtATime}
)

const (
	// awayFor is how long a guest goes on working before the handoff that was prepared.
	awayFor    = 10 * time.Second
	serialMode = "similar+lzma-2"
)

// inHaste does on a fast link what is not being timed.
func (b *bench) inHaste(do func()) {
	b.must(b.Link.Reshape(link(150).shape))
	do()
	b.must(b.Link.Reshape(b.shape))
}

// comeBack measures the second trip from A, which B prepares by being left.
func comeBack(flag string) func(*bench, snapshot, time.Duration, func(result)) result {
	return func(b *bench, s snapshot, limit time.Duration, progress func(result)) result {
		b.inHaste(func() {
			b.sh(b.A, `handoff cache keep-memory guest $1`, flag)
			handoff.move(b, s, limit, nil)
			b.measure(s.Guest, b.B, viaHandoff(s.Guest, b.A, copyIncremental...), limit, nil)
		})
		time.Sleep(awayFor)
		defer b.sh(b.A, `rm -rf /var/lib/handoff/keep-memory`)
		return handoff.move(b, s, limit, progress)
	}
}

// retry aborts the first try once it has sent 80% of the bytes of a whole handoff.
func (b *bench) retry(s snapshot, limit time.Duration, progress func(result)) result {
	before, failed := b.linkBytes(), make(chan error, 1)
	go func() {
		_, err := b.A.Virsh(viaHandoff(s.Guest, b.B, copyIncremental...)...)
		failed <- err
	}()
	for b.linkBytes()-before < b.coldBytes*8/10 && len(failed) == 0 {
		time.Sleep(10 * time.Millisecond)
	}
	b.sh(b.A, `virsh domjobabort guest`)
	if <-failed == nil || b.coldBytes == 0 {
		b.must(errors.New("the first try did not fail, or Handoff alone has not been run on this workload"))
	}
	return handoff.move(b, s, limit, progress)
}

// oneStageAtATime is the reducer without its pipeline.
func (b *bench) oneStageAtATime(s snapshot, limit time.Duration, progress func(result)) result {
	const save, overlay = lab.Images + "/guest.save", lab.Images + "/guest.overlay"
	for _, h := range b.Hosts() {
		defer b.sh(h, `rm -f "$1" "$2"`, save, overlay)
	}
	return b.observe(s.Guest, b.A, limit, progress, func() {}, func() error {
		if _, err := b.A.Run("sh", "-ec", `virsh save guest $0; handoff overlay create --base debian --memory $0 -o $1 --disk $2 --mode $3`, save, overlay, debianDisk, serialMode); err != nil {
			return err
		}
		if err := b.pipe(exec.Command("cat", b.A.Path(overlay)), exec.Command("dd", "bs=1M", "of="+b.B.Path(overlay))); err != nil {
			return err
		}
		_, err := b.B.Run("sh", "-ec", `handoff overlay apply $1 --memory $0 --disk $2; virsh restore $0`, save, overlay, debianDisk)
		return err
	})
}
