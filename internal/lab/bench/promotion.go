package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// A promotedDisk is the one disk of a guest that has no operating system, so that all its changes are ours.
type promotedDisk struct{ size, data int64 }

func (d promotedDisk) String() string {
	return fmt.Sprintf("%s with %s of data", binarySize(d.size), binarySize(d.data))
}

func promotionCommand() *cobra.Command {
	var dataMiB, diskGiB int64
	cmd := &cobra.Command{
		Use:   "promotion",
		Short: "Measure the time of a promotion, and the bytes of the way home",
		Args:  cobra.NoArgs,
	}
	cmd.Flags().Int64Var(&dataMiB, "data", 4<<10, "the large disk's data, in MiB")
	cmd.Flags().Int64Var(&diskGiB, "disk", 500, "the large disk's size, in GiB")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		small := promotedDisk{size: gib, data: 256 * mib}
		large := promotedDisk{size: diskGiB * gib, data: dataMiB * mib}
		if large.data < small.data || large.size < large.data {
			return errors.New("--data must be at least 256, and --disk must hold it")
		}
		fmt.Println("| work | figure | beside | target | result |\n|---|--:|--:|---|---|")
		for _, disk := range []promotedDisk{small, large} {
			if err := inFreshLab(cmd.Context(), disk.String(), disk.measure); err != nil {
				return err
			}
		}
		return nil
	}
	return cmd
}

// measure loses host A once for each kind of change.
func (d promotedDisk) measure(b *bench) {
	const target = 5 * time.Second
	disk := lab.Disk{Path: guestDisk, Format: "qcow2"}
	b.createDisk(disk, d.size, d.data, withPages)
	b.startBare(disk)
	b.addReplica()
	b.syncReplica()
	b.must(b.Link.Reshape(wan))

	var times []time.Duration
	for _, kind := range kindsOfChange {
		times = append(times, d.loseAndReturn(b, kind))
	}
	verdict{
		work:   "from `promote` to a running QEMU, on " + d.String(),
		figure: fmt.Sprintf("%.2f s at worst", slices.Max(times).Seconds()),
		beside: fmt.Sprintf("at best: %.2f s", slices.Min(times).Seconds()),
		target: "under 5 s",
		isMet:  slices.Max(times) < target,
	}.print()
}

// loseAndReturn prints the cost of the way home, and returns the time of the promotion. The guest ends on A again.
func (d promotedDisk) loseAndReturn(b *bench, kind kindOfChange) time.Duration {
	const target = 1.2
	lost, gained := kind.draw(d)
	// The ordinary round has the same blocks with other content of the same kind, so that it teaches the hosts nothing.
	b.change(b.A, slices.Concat(lost, gained))
	ordinary, _ := b.syncReplica()

	b.change(b.A, lost)
	b.Link.SetDown(true)
	b.must(b.A.Crash("guest"))
	promotion := b.timePromotion()
	b.change(b.B, gained)

	before := b.linkBytes()
	began := time.Now()
	b.Link.SetDown(false)
	b.must(b.A.Boot())
	b.awaitRound(b.B)
	took := time.Since(began)
	home := b.linkBytes() - before
	ratio := float64(home) / float64(ordinary)
	verdict{
		work:   fmt.Sprintf("the way home after %s, on %s", kind.name, d),
		figure: fmt.Sprintf("%s in %.0f s, %.2f times", megabytes(home), took.Seconds(), ratio),
		beside: "an ordinary round: " + megabytes(ordinary),
		target: "at most 1.2 times",
		isMet:  ratio <= target,
	}.print()

	b.discardKept()
	b.sh(b.B, `handoff move guest a`)
	b.awaitRound(b.A)
	b.checkReplica(guestDisk)
	return promotion
}

// timePromotion begins at the operator's answer, which comes once the command has found the owner silent.
func (b *bench) timePromotion() time.Duration {
	cmd := b.B.Command(b.ctx, "handoff", "replica", "promote", "guest")
	answer, errIn := cmd.StdinPipe()
	stderr, errOut := cmd.StderrPipe()
	b.must(errors.Join(errIn, errOut))
	asked := time.Now()
	b.must(cmd.Start())
	said := bufio.NewReader(stderr)
	for question := ""; !strings.HasSuffix(question, "[y/N]"); {
		part, err := said.ReadString(']')
		question += part
		if err != nil {
			b.must(errors.Join(fmt.Errorf("promote has not asked: %s", question), cmd.Wait()))
		}
	}
	fmt.Fprintf(os.Stderr, "promote asks after %.1f s\n", time.Since(asked).Seconds())

	began := time.Now()
	_, errIn = io.WriteString(answer, "y\n")
	complaint, errOut := io.ReadAll(said)
	if err := errors.Join(errIn, errOut, cmd.Wait()); err != nil {
		b.must(fmt.Errorf("promote: %w: %s", err, complaint))
	}
	took := time.Since(began)
	b.sh(b.B, `virsh domstate guest | grep -x running`)
	return took
}

// awaitRound returns once the other host has a fresh point of the guest on h. The replica may still have to turn.
func (b *bench) awaitRound(h *lab.Host) {
	const limit = 30 * time.Minute
	b.must(lab.Await(limit, func() error {
		_, err := h.Run("handoff", "replica", "sync", "guest")
		if err != nil {
			b.wait(time.Second)
		}
		return err
	}))
}

// kept returns the IDs of what a promotion has set aside on a host.
func (b *bench) kept(h *lab.Host) (ids []string) {
	var replicas []control.Replica
	b.must(json.Unmarshal([]byte(b.sh(h, `handoff replica list --json`)), &replicas))
	for _, replica := range replicas {
		if replica.State == control.ReplicaKept {
			ids = append(ids, replica.ID)
		}
	}
	return ids
}

func (b *bench) discardKept() {
	for _, h := range b.Hosts() {
		for _, id := range b.kept(h) {
			b.sh(h, `handoff replica discard "$1"`, id)
		}
	}
}
