package server

import (
	"slices"
	"testing"

	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/peers"
	"handoff/internal/tether"
)

func TestOnlyTheGuestsHostSaysWhereItMayBe(t *testing.T) {
	h := &home{server: &server{}}
	known := []peers.Peer{{Name: "c", Fingerprint: link.Fingerprint{3}}}
	h.server.settings.Store(&config.Config{Set: peers.Set{Peers: known}})
	b := tether.End{Handoff: "1", Peer: "b", HasAnswered: true}
	c := tether.End{Handoff: "2", Peer: "c", HasAnswered: true}
	expected := tether.End{Handoff: "2", Peer: "c"}
	toC := tether.Move{Handoff: "2", To: tether.Host{Key: link.Fingerprint{3}, Name: "b's name for it"}}
	toStranger := tether.Move{Handoff: "2", To: tether.Host{Key: link.Fingerprint{4}, Name: "c"}}
	type ends = []tether.End
	for name, test := range map[string]struct {
		before   ends
		received message
		want     ends
	}{
		"the guest is to move on": {
			ends{b}, message{Handoff: "1", GuestState: tether.GuestState{HasArrived: true, Next: toC}},
			ends{b, expected},
		},
		"to a stranger": {
			ends{b}, message{Handoff: "1", GuestState: tether.GuestState{HasArrived: true, Next: toStranger}}, ends{b},
		},
		"the next has no record yet": {ends{b, expected}, message{Handoff: "2", IsUnknown: true}, ends{b, expected}},
		"the next waits":             {ends{b, expected}, message{Handoff: "2"}, ends{b, c}},
		"the next names a further": {
			ends{b, c}, message{
				Handoff: "2", GuestState: tether.GuestState{Next: tether.Move{Handoff: "3", To: toC.To}},
			}, ends{b, c},
		},
		"the next has given up": {ends{b, c}, message{Handoff: "2", IsUnknown: true}, ends{b}},
		"the move has failed": {
			ends{b, c}, message{Handoff: "1", GuestState: tether.GuestState{HasArrived: true}}, ends{b},
		},
		"the guest has left for it": {
			ends{b, c}, message{
				Handoff: "1", GuestState: tether.GuestState{HasArrived: true, HasLeft: true, Next: toC},
			}, ends{b, c},
		},
		"the guest has arrived there": {
			ends{b, c}, message{Handoff: "2", GuestState: tether.GuestState{HasArrived: true}}, ends{c},
		},
		"a former host speaks late": {
			ends{c}, message{Handoff: "1", GuestState: tether.GuestState{HasArrived: true, HasLeft: true}}, ends{c},
		},
		"the guest has stopped": {
			ends{b, c}, message{Handoff: "2", GuestState: tether.GuestState{HasArrived: true, HasLeft: true}}, nil,
		},
	} {
		if got := h.endsAfter(tether.Home{Ends: test.before}, test.received); !slices.Equal(got, test.want) {
			t.Errorf("%s: got %+v, want %+v", name, got, test.want)
		}
	}
}
