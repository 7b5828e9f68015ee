package server

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"slices"
	"time"
)

const (
	iptablesLimit = 20 * time.Second
	// While frames are dropped, the rules are checked at this interval.
	recheckEvery = 5 * time.Second
)

// A firewall keeps the rules of iptables for the bridges of one guest, as libvirt does for its own networks.
// The commands run in the background, since they can be slow, and their results are there at a later call.
type firewall struct {
	run func(program string, args ...string) error

	// result is nil unless commands are under way. It is never closed.
	result chan error
	// failure is that of the last commands.
	failure    error
	allowed    []string
	allowedAt  time.Time
	isRemoving bool
}

type rule struct {
	program, table string
	// add is the option that says where in its chain it goes.
	add   string
	words []string
}

func rulesFor(bridges []string) (rules []rule) {
	for _, bridge := range bridges {
		for _, program := range []string{"iptables", "ip6tables"} {
			rules = append(rules,
				// This comes last, so that it overrules the chain's policy but not an nwfilter or the operator.
				rule{program, "filter", "-A", []string{"FORWARD", "-i", bridge, "-o", bridge, "-j", "ACCEPT"}},
				// A network of this host's may have the guest's addresses too, and would masquerade its packets.
				rule{program, "nat", "-I", []string{"POSTROUTING", "-o", bridge, "-j", "ACCEPT"}},
			)
		}
	}
	return rules
}

func runIPTables(program string, args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), iptablesLimit)
	defer cancel()
	output, err := exec.CommandContext(ctx, program, append([]string{"--wait"}, args...)...).CombinedOutput()
	if err != nil && len(output) > 0 {
		return fmt.Errorf("%s: %s", program, bytes.TrimSpace(output))
	}
	return err
}

func (f *firewall) apply(option string, r rule) error {
	return f.run(r.program, append([]string{"-t", r.table, option}, r.words...)...)
}

func (f *firewall) has(r rule) bool { return f.apply("-C", r) == nil }

// allow adds the rules, and does so again while frames are dropped, as after the firewall was reloaded.
// Only then does it report why a rule could not be added.
func (f *firewall) allow(bridges []string, areDropped bool) error {
	isDue := !slices.Equal(bridges, f.allowed) || areDropped && time.Since(f.allowedAt) >= recheckEvery
	if !f.isBusy() && isDue {
		f.allowed, f.allowedAt = bridges, time.Now()
		f.start(bridges, func(r rule) error {
			if f.has(r) {
				return nil
			}
			return f.apply(r.add, r)
		})
	}
	if areDropped && f.failure != nil {
		return fmt.Errorf("add a rule for them: %w", f.failure)
	}
	return nil
}

// forget removes the rules, and reports whether that is over. One that stays matches nothing without its bridge.
func (f *firewall) forget(bridges []string, warn func(string)) (isDone bool) {
	if f.isBusy() {
		return false
	}
	if f.isRemoving {
		if f.failure != nil {
			warn(fmt.Sprintf("the firewall keeps a rule for one of %q: %v", bridges, f.failure))
			f.failure = nil
		}
		return true
	}
	f.isRemoving = true
	f.start(bridges, func(r rule) error {
		if !f.has(r) {
			return nil
		}
		return f.apply("-D", r)
	})
	return false
}

// start goes on after a failure, since a host may lack one table and need another.
func (f *firewall) start(bridges []string, change func(rule) error) {
	result := make(chan error, 1)
	f.result = result
	go func() {
		var first error
		for _, r := range rulesFor(bridges) {
			first = cmp.Or(first, change(r))
		}
		result <- first
	}()
}

func (f *firewall) isBusy() bool {
	select {
	case f.failure = <-f.result:
		f.result = nil
	default:
	}
	return f.result != nil
}
