package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// unpreparedCap is far beyond any of these handoffs.
const unpreparedCap = time.Hour

func unpreparedCommand() *cobra.Command {
	parts := map[string]func(*bench){
		"bases":    measureLoneBases,
		"group":    func(b *bench) { b.compareEvacuations(ungrouped, inTurn) },
		"together": func(b *bench) { b.compareEvacuations(inTurn, together) },
	}
	cmd := &cobra.Command{
		Use:       "unprepared [bases|group|together]...",
		Short:     "Move guests with flat disks at 10 Mbit/s, to a host that has a base or their group",
		Args:      cobra.OnlyValidArgs,
		ValidArgs: []string{"bases", "group", "together"},
	}
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		if len(names) == 0 {
			names = cmd.ValidArgs
		}
		return withBench(cmd.Context(), newerHosts(), func(b *bench) {
			for _, name := range names {
				parts[name](b)
			}
		})
	}
	return cmd
}

func flatDisk(workload string) string { return lab.Images + "/" + workload + ".qcow2" }

// prepareFlat boots a workload on a disk with no backing file, in a domain of its name.
func (b *bench) prepareFlat(workload string) snapshot {
	key := "flat " + workload
	if s, isBooted := b.snapshots[key]; isBooted {
		return s
	}
	spec := debianSpec()
	spec.Name, spec.Disks[0].Path = workload, flatDisk(workload)
	b.machine("qemu-img", "convert", "-O", "qcow2", lab.Cache("guests/"+workload+".qcow2"), b.A.Path(flatDisk(workload)))
	b.snapshots[key] = b.startAndSave(spec, filepath.Join(b.Dir, key), startWorkload)
	return b.snapshots[key]
}

// clearHosts leaves them without these guests, any cache or any group, and with fresh daemons.
func (b *bench) clearHosts(guests ...snapshot) {
	for _, h := range b.Hosts() {
		for _, s := range guests {
			b.sh(h, `virsh destroy "$1" 2>/dev/null || true; rm -f "$2"`, s.Name, s.path)
		}
		b.must(h.Stop("handoff", syscall.SIGTERM))
		b.sh(h, `handoff cache drop --all; handoff group remove site 2>/dev/null || true`)
		b.must(h.StartDaemon())
	}
}

// lastRecord returns that of A's last handoff, or of a domain's if one is named.
func (b *bench) lastRecord(domain ...string) (record control.Record) {
	b.must(json.Unmarshal([]byte(b.sh(b.A, `handoff report --json "$@"`, domain...)), &record))
	return record
}

func measureLoneBases(b *bench) {
	s := b.prepareFlat("recogniser")
	unrelated := filepath.Join(b.Dir, "unrelated.img")
	b.machine("sh", "-c", `head -c 256M /dev/urandom >"$0"`, unrelated)
	fmt.Println("| base's disk | time, s | downtime, s | MB | of which questions, MB |\n|---|--:|--:|--:|--:|")
	for _, c := range []struct {
		name, image string
		hosts       []*lab.Host
	}{
		{"on both hosts", lab.Cache("guests/base.img"), b.Hosts()},
		{"at the destination alone", lab.Cache("guests/base.img"), []*lab.Host{b.B}},
		{"there alone, built apart with other packages", lab.Cache("guests/other.img"), []*lab.Host{b.B}},
		{"there alone, with nothing in common", unrelated, []*lab.Host{b.B}},
		{"none", "", nil},
	} {
		for _, h := range c.hosts {
			b.machine("cp", "--sparse=always", c.image, h.Path(debianBase))
			b.sh(h, `handoff base add lone --disk "$1"`, debianBase)
		}
		b.clearHosts(s)
		b.restore(s)
		b.must(b.Link.Reshape(wan))
		r := b.measure(s.Guest, b.A, viaHandoff(s.Guest, b.B, copyAll...), unpreparedCap, nil)
		fmt.Printf("| %s | %.1f | %.2f | %.1f | %.2f |\n",
			c.name, r.Time.Seconds(), r.Downtime.Seconds(), float64(r.Bytes)/1e6, float64(b.lastRecord().Bytes.Asked)/1e6)
		for _, h := range c.hosts {
			b.sh(h, `handoff base remove lone; rm "$1"`, debianBase)
		}
	}
	b.clearHosts(s)
}

// An evacuation is a way to move the five workloads.
type evacuation struct {
	name    string
	atOnce  int
	isGroup bool
}

var (
	// ungrouped is the least that they take without a group, since each has the cores to itself.
	ungrouped = evacuation{"in no group, one after the other", 1, false}
	inTurn    = evacuation{"in a group, one after the other", 1, true}
	together  = evacuation{"in a group, all at once", len(workloads), true}
)

// compareEvacuations gives the bytes of each as a share of the first one's.
func (b *bench) compareEvacuations(ways ...evacuation) {
	var guests []snapshot
	for _, workload := range workloads {
		guests = append(guests, b.prepareFlat(workload))
	}
	b.must(b.Link.Reshape(wan))
	fmt.Println("| five workloads | time, s | longest pause, s | MB | share of the bytes |\n|---|--:|--:|--:|--:|")
	var firstBytes int64
	for _, way := range ways {
		r := b.evacuate(guests, way.atOnce, way.isGroup)
		firstBytes = cmp.Or(firstBytes, r.Bytes)
		fmt.Printf("| %s | %.0f | %.2f | %.0f | %.2f |\n", way.name, r.Time.Seconds(), r.Downtime.Seconds(),
			float64(r.Bytes)/1e6, float64(r.Bytes)/float64(firstBytes))
	}
	b.clearHosts(guests...)
}

// evacuate has only the guests that are on their way run, since all would share two cores.
func (b *bench) evacuate(guests []snapshot, atOnce int, isGroup bool) (total result) {
	b.clearHosts(guests...)
	for first := 0; first < len(guests); first += atOnce {
		batch := guests[first : first+atOnce]
		for _, s := range batch {
			b.restore(s)
			s.TakeMoves()
			if isGroup {
				b.sh(b.A, `handoff group add site "$1"`, s.Name)
			}
		}
		bytes, began := b.linkBytes(), time.Now()
		var moves errgroup.Group
		for _, s := range batch {
			moves.Go(func() error {
				_, err := b.A.Virsh(viaHandoff(s.Guest, b.B, copyAll...)...)
				return err
			})
		}
		b.must(moves.Wait())
		total.Time += time.Since(began)
		total.Bytes += b.linkBytes() - bytes
		b.checkMemoryBound(b.peakMemory())
		for _, s := range batch {
			b.must(s.Verify(b.B))
			fmt.Fprintln(os.Stderr, s.Name, "|", modesOf(b.lastRecord(s.Name)))
			for _, move := range s.TakeMoves() {
				total.Downtime = max(total.Downtime, move.Downtime)
			}
			b.sh(b.B, `virsh suspend "$1"`, s.Name)
		}
	}
	return total
}
