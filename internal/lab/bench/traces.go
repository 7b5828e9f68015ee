package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// traceLength is past the point at which a link has shown what it is.
const traceLength = 7 * time.Second

// A tracedLink is the conditions of one trace.
type tracedLink struct {
	kind        string
	mbit, burst int
	isBusy      bool
}

var tracedLinks = []tracedLink{
	{"shaper", 5, smallBurst, false},
	{"shaper", 10, smallBurst, true},
	{"shaper", 10, hugeBurst, false},
	{"shaper", 25, smallBurst, false},
	{"shaper", 25, hugeBurst, true},
	{"shaper", 100, hugeBurst, false},
	{"policer", 10, hugeBurst, false},
	{"policer", 50, 4 * smallBurst, true},
	{"line", 100, 0, true},
	{"line", 1000, 0, false},
	{"line", 1000, 0, true},
}

// name is what the tests of package adapt know of the link.
func (l tracedLink) name() string {
	hosts := "idle"
	if l.isBusy {
		hosts = "busy"
	}
	return fmt.Sprintf("%s-%dMbit-%dkB-%s", l.kind, l.mbit, l.burst/1000, hosts)
}

func tracesCommand() *cobra.Command {
	var only string
	cmd := &cobra.Command{
		Use:   "traces DIRECTORY",
		Short: "Record what the controller sees of shapers, policers and busy hosts, as in adapt/testdata",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			filter, err := regexp.Compile(only)
			if err != nil {
				return err
			}
			return withBench(cmd.Context(), lab.Options{}, func(b *bench) {
				g := b.newProgramsGuest()
				b.writePrograms(300)
				for _, link := range tracedLinks {
					if filter.MatchString(link.name()) {
						b.must(os.WriteFile(filepath.Join(args[0], link.name()+".csv"), b.recordTrace(g, link), 0o644))
					}
				}
			})
		},
	}
	cmd.Flags().StringVar(&only, "only", "", `a regular expression for traces, which are named like "shaper-10Mbit-32kB-busy"`)
	return cmd
}

func (b *bench) recordTrace(g *lab.Guest, link tracedLink) []byte {
	b.startAfresh(g, "")
	b.must(b.Link.Reshape(lab.Shape{Rate: link.mbit * lab.Mbit, RTT: townRoundTrip, Burst: link.burst, Policed: link.kind == "policer"}))
	if link.isBusy {
		for _, h := range b.Hosts() {
			b.must(h.Spawn("load", "sha256sum", "/dev/zero"))
			defer func() { b.must(h.Stop("load", syscall.SIGTERM)) }()
		}
	}
	abort := time.AfterFunc(traceLength, func() {
		_, _ = b.A.Virsh("domjobabort", g.Name) // This fails if the handoff has just ended.
	})
	_, err := b.A.Virsh(viaHandoff(g, b.B, copyAll...)...)
	if endedByItself := abort.Stop(); endedByItself {
		b.must(err)
	}
	record := b.lastRecord()
	fmt.Fprintf(os.Stderr, "%s | %s\n", link.name(), modesOf(record))
	return encodeTrace(record.Trace)
}

// encodeTrace ends each line with what the recording controller made of it, for people to read.
func encodeTrace(moments []control.Moment) []byte {
	text := []byte("seconds,delivered,link_busy,idle_cpu,backlogged,capacity,starved,bandwidth,mode\n")
	for _, m := range moments {
		text = fmt.Appendf(text, "%.3f,%d,%.3f,%.2f,%t,%.0f,%t,%.0f,%s\n",
			m.Seconds, m.SentBytes, m.LinkBusySeconds, m.IdleCPUSeconds-moments[0].IdleCPUSeconds,
			m.Backlogged, m.BurstBandwidth/8, m.LinkStarved, m.Bandwidth/8, m.Mode)
	}
	return text
}
