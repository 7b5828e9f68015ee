package server

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"
)

// fakeTables is a host's iptables, without a table for NAT of IPv6.
type fakeTables struct{ rules []string }

func (f *fakeTables) run(program string, args ...string) error {
	table, option := args[1], args[2]
	text := strings.Join(append([]string{program, table}, args[3:]...), " ")
	i := slices.Index(f.rules, text)
	switch {
	case program == "ip6tables" && table == "nat":
		return errors.New("there is no such table")
	case option == "-A" || option == "-I":
		f.rules = append(f.rules, text)
	case i < 0:
		return errors.New("there is no such rule")
	case option == "-D":
		f.rules = slices.Delete(f.rules, i, i+1)
	}
	return nil
}

func TestFirewallHasEachRuleOnceUntilTheEnd(t *testing.T) {
	const operators = "iptables filter FORWARD -j DOCKER-USER"
	tables := &fakeTables{rules: []string{operators}}
	bridges := []string{"hf0"}
	want := []string{
		operators,
		"iptables filter FORWARD -i hf0 -o hf0 -j ACCEPT",
		"iptables nat POSTROUTING -o hf0 -j ACCEPT",
		"ip6tables filter FORWARD -i hf0 -o hf0 -j ACCEPT",
	}
	expectAfterAllowing := func(f *firewall, areDropped bool, want []string) {
		t.Helper()
		if err := f.allow(bridges, areDropped); (err != nil) != areDropped {
			t.Errorf("got %v, while the frames are dropped: %t", err, areDropped)
		}
		for f.isBusy() {
			time.Sleep(time.Millisecond)
		}
		if !slices.Equal(tables.rules, want) {
			t.Fatalf("got %q, want %q", tables.rules, want)
		}
	}
	expectAfterAllowing(&firewall{run: tables.run}, false, want)
	restarted := &firewall{run: tables.run}
	expectAfterAllowing(restarted, false, want)

	tables.rules = []string{operators}
	restarted.allowedAt = time.Time{}
	expectAfterAllowing(restarted, false, []string{operators})
	expectAfterAllowing(restarted, true, want)

	for !restarted.forget(bridges, func(text string) { t.Error(text) }) {
		time.Sleep(time.Millisecond)
	}
	if !slices.Equal(tables.rules, []string{operators}) {
		t.Errorf("%q are left", tables.rules)
	}
}
