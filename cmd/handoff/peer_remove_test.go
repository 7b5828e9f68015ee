package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/durable"
	"handoff/internal/link"
	"handoff/internal/ownership"
	"handoff/internal/peers"
	"handoff/internal/tether"
)

func TestWhatDependsOnAPeerIsNamed(t *testing.T) {
	dir, state := t.TempDir(), t.TempDir()
	tethers := filepath.Join(state, "tethers")
	if err := errors.Join(
		peers.Add(dir, peers.Peer{Name: "b", Address: "b", Fingerprint: link.Fingerprint{1}}),
		peers.Add(dir, peers.Peer{Name: "c", Address: "c", Fingerprint: link.Fingerprint{2}}),
		peers.SaveMap(dir, "b", peers.Map{Networks: map[string]string{"br0": "br1"}}),
		durable.Save(tethers+"/home-1.json", tether.Home{
			Guest: tether.Guest{Domain: "gone"}, Ends: []tether.End{{Peer: "d"}, {Peer: "b"}},
		}),
		durable.Save(tethers+"/away-2.json", tether.Away{Guest: tether.Guest{Domain: "come"}, Home: "b"}),
		durable.Save(tethers+"/away-3.json", tether.Away{
			Guest: tether.Guest{Domain: "over"}, Home: "b", IsClosed: true,
		}),
		noteDeparture(state, "1", "kept", ownership.Departure{
			Peer: ownership.Peer{Name: "earlier name", Key: link.Fingerprint{2}},
		}),
		noteDeparture(state, "3", "just undefined", ownership.Departure{
			Peer: ownership.Peer{Name: "c", Key: link.Fingerprint{2}},
		}),
		noteDeparture(state, "2", "undefined", ownership.Departure{
			Peer: ownership.Peer{Name: "c", Key: link.Fingerprint{2}}, IsUndefined: true,
		}),
	); err != nil {
		t.Fatal(err)
	}
	expect := func(name string, want ...string) {
		t.Helper()
		got := dependentsOf(dir, state, name, func(uuid string) bool { return strings.HasSuffix(uuid, "3") })
		for _, words := range want {
			if !strings.Contains(strings.Join(got, "\n"), words) {
				t.Errorf("want %q in %q", words, got)
			}
		}
		if len(got) != len(want) {
			t.Errorf("peer %s has %q", name, got)
		}
	}
	expect("b", "its map", `tether of domain "gone"`, `tether of domain "come"`)
	expect("c", `domain "kept" went there`)
	if err := peers.Update(dir, peers.Peer{Name: "c", Address: "c", Fingerprint: link.Fingerprint{3}}); err != nil {
		t.Fatal(err)
	}
	expect("c", `domain "kept" went there`)

	for _, path := range []string{dir + "/peers/b.toml", dir + "/maps/c.toml", tethers + "/home-1.json"} {
		if err := os.WriteFile(path, []byte("{"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	expect("b", "its map", `tether of domain "come"`, "cannot be read")
	expect("c", "its map", "tether whose record cannot be read", `domain "kept" went there`)
}

func noteDeparture(state, digit, name string, departure ownership.Departure) error {
	return ownership.Store(state).Edit("00000000-0000-4000-8000-00000000000"+digit,
		func(record *ownership.GuestRecord) {
			record.Name, record.Departure = name, &departure
		})
}
