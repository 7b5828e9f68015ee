package e2e

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"handoff/internal/lab"
)

// A round of a race starts drawn actions at drawn times, and ends when all have returned.
type round struct {
	*site
	random *rand.Rand
	guests []*racedGuest
	began  time.Time
	// struck has the names of what a fault has hold of, so that two faults never mend each other.
	struck sync.Map
}

// A draw has all of an action's choices, which are made in the seed's order.
type draw struct {
	guest *racedGuest
	// host is any of the three. ahead counts from a host to another.
	host   *lab.Host
	ahead  int
	length time.Duration
	toss   bool
}

func newRound(s *site, random *rand.Rand, guests []*racedGuest) *round {
	return &round{site: s, random: random, guests: guests, began: time.Now()}
}

func (r *round) run() {
	actions := []func(draw) error{
		r.move, r.move, r.move, r.move, r.move, r.moveAll, r.moveAndInterrupt, r.migrateByVirsh, r.migrateByVirsh,
		r.warm, r.abort, r.startGuest, r.startGuest, r.killDaemon, r.killDaemon, r.killLibvirt, r.cutLink, r.fillDisk,
	}
	var running sync.WaitGroup
	defer running.Wait()
	for range actionsInRound {
		action := actions[r.random.IntN(len(actions))]
		d := draw{
			guest:  r.guests[r.random.IntN(len(r.guests))],
			host:   r.Hosts()[r.random.IntN(len(r.Hosts()))],
			ahead:  1 + r.random.IntN(len(r.Hosts())-1),
			length: r.upTo(2 * time.Second),
			toss:   r.random.IntN(2) == 0,
		}
		running.Go(func() {
			if err := action(d); err != nil {
				r.t.Error(err)
			}
		})
		time.Sleep(r.upTo(1200 * time.Millisecond))
	}
}

func (r *round) upTo(limit time.Duration) time.Duration {
	return time.Duration(r.random.Int64N(int64(limit)))
}

func (r *round) note(from time.Time, what string) {
	r.t.Logf("%4.1f to %4.1f s: %s", from.Sub(r.began).Seconds(), time.Since(r.began).Seconds(), what)
}

// command may fail in a race. It must not hang.
func (r *round) command(h *lab.Host, words ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 3*settleLimit)
	defer cancel()
	from := time.Now()
	out, err := h.Command(ctx, words[0], words[1:]...).CombinedOutput()
	r.note(from, fmt.Sprintf("%s# %s: %v: %s", h.Name, strings.Join(words, " "), err, strings.Join(strings.Fields(string(out)), " ")))
	if ctx.Err() != nil {
		return fmt.Errorf("%q hangs on %s, whose daemon is at\n%s", words, h.Name, r.goroutines(h))
	}
	return nil
}

// route returns a host that has a definition of the guest, if any answers, and another host.
func (r *round) route(d draw) (from, to *lab.Host) {
	hosts := r.Hosts()
	at := slices.Index(hosts, d.host)
	for range hosts {
		if _, err := hosts[at].Virsh("domstate", d.guest.name); err == nil {
			break
		}
		at = (at + 1) % len(hosts)
	}
	return hosts[at], hosts[(at+d.ahead)%len(hosts)]
}

func (r *round) move(d draw) error {
	from, to := r.route(d)
	return r.command(from, "handoff", "move", d.guest.name, to.Name)
}

func (r *round) moveAll(d draw) error {
	from, to := r.route(d)
	return r.command(from, "handoff", "move", "--all", to.Name)
}

func (r *round) moveAndInterrupt(d draw) error {
	from, to := r.route(d)
	signal := "INT"
	if d.toss {
		signal = "KILL"
	}
	after := fmt.Sprintf("%.3f", 0.1+d.length.Seconds())
	return r.command(from, "timeout", "--foreground", "--signal", signal, after, "handoff", "move", d.guest.name, to.Name)
}

// migrateByVirsh must be refused for the guests that have snapshots, even while a move has taken their records.
func (r *round) migrateByVirsh(d draw) error {
	from, to := r.route(d)
	words := []string{"virsh", "migrate", "--live", "--persistent", "--undefinesource", "--copy-storage-all", d.guest.name, to.HandoffURI()}
	if d.toss {
		words = append(words, "--p2p")
	}
	return r.command(from, words...)
}

func (r *round) warm(d draw) error {
	from, to := r.route(d)
	return r.command(from, "handoff", "warm", d.guest.name, to.Name)
}

func (r *round) abort(d draw) error {
	from, _ := r.route(d)
	if d.toss {
		return r.command(from, "virsh", "domjobabort", d.guest.name)
	}
	return r.command(from, "handoff", "abort", d.guest.name)
}

func (r *round) startGuest(d draw) error {
	var err error
	for _, h := range r.Hosts() {
		err = errors.Join(err, r.command(h, "virsh", "start", d.guest.name))
	}
	return err
}

// fault lasts for the drawn time, unless the same is in force already.
func (r *round) fault(name string, d draw, strike, mend func() error) error {
	if _, isStruck := r.struck.LoadOrStore(name, true); isStruck {
		return nil
	}
	defer r.struck.Delete(name)
	defer r.note(time.Now(), name)
	if err := strike(); err != nil {
		return err
	}
	time.Sleep(d.length)
	return mend()
}

func (r *round) killDaemon(d draw) error {
	kill := func() error { return d.host.Stop("handoff", syscall.SIGKILL) }
	return r.fault("the daemon on "+d.host.Name+" is dead", d, kill, d.host.StartDaemon)
}

func (r *round) killLibvirt(d draw) error {
	kill := func() error { return d.host.Stop("libvirtd", syscall.SIGKILL) }
	return r.fault("libvirtd on "+d.host.Name+" is dead", d, kill, d.host.StartLibvirt)
}

func (r *round) cutLink(d draw) error {
	index := slices.Index(r.Hosts(), d.host)
	link := append([]*lab.Link{r.Link}, r.LinksToC...)[index]
	cut := func() error {
		link.SetDown(true)
		if d.toss {
			return link.Reset()
		}
		return nil
	}
	restore := func() error {
		link.SetDown(false)
		return nil
	}
	return r.fault("the link "+[]string{"a-b", "a-c", "b-c"}[index]+" is down", d, cut, restore)
}

func (r *round) fillDisk(d draw) error {
	dir := racedDirs[0]
	if d.toss {
		dir = racedDirs[1]
	}
	fill := func() error {
		_, err := d.host.Run("sh", "-c", `cat /dev/zero >"$0/filler"; test -e "$0/filler"`, dir)
		return err
	}
	free := func() error {
		_, err := d.host.Run("rm", dir+"/filler")
		return err
	}
	return r.fault(dir+" on "+d.host.Name+" is full", d, fill, free)
}
