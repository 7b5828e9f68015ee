package main

import (
	"strings"
	"testing"

	"handoff/internal/control"
)

func TestWhichGuestsArePromotedAndInWhichOrder(t *testing.T) {
	status := control.Status{Peers: []string{"east", "west", "north"}}
	for name, peer := range map[string]string{"web": "east", "db": "east", "app": "east", "ended": "east", "mail": "west"} {
		replica := control.Replica{Domain: name, UUID: "id-" + name, Peer: peer, Direction: control.Incoming}
		if name == "ended" {
			replica.State = control.ReplicaStopped
		}
		status.Replicas = append(status.Replicas, replica)
	}
	for arguments, want := range map[string]string{
		"web db web":       "web, db",
		"ended":            "ended",
		"--all east":       "app, db, web",
		"--all east web":   "web, app, db",
		"--all east ended": "ended, app, db, web",
		"--all":            "say which peer is lost: east or west",
		"--all north":      "no replica to promote",
		"web nobody":       `no replica of "nobody"`,
		"":                 "name a guest",
	} {
		names, takesAll := strings.CutPrefix(arguments, "--all")
		chosen, err := chooseReplicas(status, strings.Fields(names), takesAll)
		if err == nil && namesOf(chosen) != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %q and %v, want %q", arguments, namesOf(chosen), err, want)
		}
	}
}
