package main

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"handoff/internal/lab"
)

func linksCommand() *cobra.Command {
	parts := map[string]func(*cobra.Command) error{"long": measureLongLinks, "ping": measurePings, "nat": measureNAT}
	cmd := &cobra.Command{
		Use:       "links [long|nat|ping]...",
		Short:     "Measure long and lossy links, a ping beside a handoff, and a handoff to a host behind NAT",
		Args:      cobra.OnlyValidArgs,
		ValidArgs: slices.Sorted(maps.Keys(parts)),
	}
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		if len(names) == 0 {
			names = cmd.ValidArgs
		}
		for _, name := range names {
			if err := parts[name](cmd); err != nil {
				return err
			}
		}
		return nil
	}
	return cmd
}

// useDefaultTCP gives both hosts the congestion control and the buffers that most have.
func (b *bench) useDefaultTCP() {
	for _, h := range b.Hosts() {
		// A namespace may not choose cubic as its default unless the machine allows that, but a route may.
		b.sh(h, `ip route add "$1" dev wan0 congctl cubic; cd /proc/sys/net/ipv4
			echo 4096 131072 6291456 >tcp_rmem; echo 4096 16384 4194304 >tcp_wmem`, b.Other(h).Address)
	}
}

// A noiseRun is the handoffs of guests whose disks do not compress.
type noiseRun struct {
	time time.Duration
	// pings are those beside it.
	pings []time.Duration
}

// moveNoise moves guests that have no operating system from A to B, all at once, and removes them.
func (b *bench) moveNoise(guests, mibEach int) (run noiseRun) {
	var all []*lab.Guest
	for i := range guests {
		name := fmt.Sprint("noise", i)
		disk := lab.Images + "/" + name
		g := b.newGuest(lab.Spec{Name: name, MemoryMiB: 16, Disks: []lab.Disk{{Path: disk}}})
		defer g.Close()
		b.sh(b.A, `head -c "$2"M /dev/urandom >"$1"; sync; virsh create "$3"`, disk, fmt.Sprint(mibEach), g.XML)
		all = append(all, g)
	}
	var pinger *lab.Pinger
	if b.Router == nil {
		var err error
		pinger, err = b.StartPinger()
		b.must(err)
	}
	began := time.Now()
	var moves errgroup.Group
	for _, g := range all {
		moves.Go(func() error {
			_, err := b.A.Virsh(viaHandoff(g, b.B, copyAll...)...)
			return err
		})
	}
	b.must(moves.Wait())
	run.time = time.Since(began)
	if pinger != nil {
		run.pings = pinger.Stop()
	}
	for _, g := range all {
		disk := lab.Images + "/" + g.Name
		b.machine("cmp", b.A.Path(disk), b.B.Path(disk))
		b.sh(b.B, `virsh destroy "$1"; rm "$2"`, g.Name, disk)
	}
	return run
}

func missIf(isMissed bool) string {
	if isMissed {
		return ", a miss"
	}
	return ""
}

func measureLongLinks(cmd *cobra.Command) error {
	return withBench(cmd.Context(), lab.Options{}, func(b *bench) {
		b.useDefaultTCP()
		fmt.Println("| link | disk, MiB | time, s | share of the line | target |\n|---|--:|--:|--:|--:|")
		for _, c := range []struct {
			name   string
			shape  lab.Shape
			mib    int
			target float64
		}{
			{"100 Mbit/s at 600 ms", lab.Shape{Rate: 100 * lab.Mbit, RTT: 600 * time.Millisecond}, 2048, 0.85},
			{
				"10 Mbit/s at 150 ms, 2% loss",
				lab.Shape{Rate: 10 * lab.Mbit, RTT: 150 * time.Millisecond, Loss: 0.02}, 64, 0.8,
			},
		} {
			b.must(b.Link.Reshape(c.shape))
			run := b.moveNoise(1, c.mib)
			share := float64(8*c.mib*mib) / run.time.Seconds() / float64(c.shape.Rate)
			fmt.Printf("| %s | %d | %.1f | %.0f%%%s | %.0f%% |\n",
				c.name, c.mib, run.time.Seconds(), 100*share, missIf(share < c.target), 100*c.target)
			fmt.Fprintln(os.Stderr, c.name, "|", modesOf(b.lastRecord()))
		}
	})
}

func measurePings(cmd *cobra.Command) error {
	const target, sendFor = 50 * time.Millisecond, 16 * time.Second
	return withBench(cmd.Context(), lab.Options{}, func(b *bench) {
		b.useDefaultTCP()
		fmt.Println("| link, with a buffer of 1 s | guests | time, s | a ping gains: median, ms | 95% | worst |")
		fmt.Println("|---|--:|--:|--:|--:|--:|")
		for _, c := range []struct {
			shape  lab.Shape
			guests int
		}{
			{wan, 1},
			{wan, 4},
			{lab.Shape{Rate: 2 * lab.Mbit, RTT: 150 * time.Millisecond}, 1},
			{lab.Shape{Rate: 25 * lab.Mbit, RTT: townRoundTrip, Burst: hugeBurst}, 1},
		} {
			c.shape.Buffer = time.Second
			b.must(b.Link.Reshape(c.shape))
			run := b.moveNoise(c.guests, c.shape.Rate/8*int(sendFor.Seconds())/mib/c.guests)
			logPings(run.pings, c.shape.RTT)
			slices.Sort(run.pings)
			gainAt := func(percent int) time.Duration { return run.pings[(len(run.pings)-1)*percent/100] - c.shape.RTT }
			fmt.Printf("| %d Mbit/s at %s | %d | %.1f | %d | %d%s | %d |\n", c.shape.Rate/lab.Mbit, c.shape.RTT,
				c.guests, run.time.Seconds(), gainAt(50).Milliseconds(), gainAt(95).Milliseconds(),
				missIf(gainAt(95) > target), gainAt(100).Milliseconds())
		}
	})
}

func measureNAT(cmd *cobra.Command) error {
	const runs, diskMiB, target = 2, 16, 1.05
	var worst [2]time.Duration
	for i, isHidden := range []bool{false, true} {
		err := withBench(cmd.Context(), lab.Options{Shape: wan, HidesB: isHidden}, func(b *bench) {
			for range runs {
				worst[i] = max(worst[i], b.moveNoise(1, diskMiB).time)
			}
		})
		if err != nil {
			return err
		}
	}
	ratio := worst[1].Seconds() / worst[0].Seconds()
	fmt.Println("| direct, s | to a host behind NAT, s | ratio |\n|--:|--:|--:|")
	fmt.Printf("| %.1f | %.1f | %.2f%s |\n", worst[0].Seconds(), worst[1].Seconds(), ratio, missIf(ratio > target))
	return nil
}

// logPings shows when the delays came: the most that a ping gained in each quarter of a second, in milliseconds.
func logPings(pings []time.Duration, roundTrip time.Duration) {
	const perQuarterSecond = 12
	for quarter := range slices.Chunk(pings, perQuarterSecond) {
		fmt.Fprint(os.Stderr, (slices.Max(quarter) - roundTrip).Milliseconds(), " ")
	}
	fmt.Fprintln(os.Stderr)
}
