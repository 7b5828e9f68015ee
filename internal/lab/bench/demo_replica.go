package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"handoff/internal/control"
	"handoff/internal/lab"
)

// A story is the demonstration of a replica. Its guest is a database, with a client that commits all the time.
type story struct {
	*bench
	ledger lab.Ledger
}

func demoReplica(b *bench) {
	s := &story{bench: b}
	s.begin()
	s.replicate()
	s.rehearse()
	s.loseSite()
	s.regainSite()
	s.goHome()
}

func (s *story) begin() {
	fmt.Println("Two libvirt hosts are up, 10 Mbit/s and 50 ms apart. Starting a guest with an SQLite database on a.")
	s.must(s.Link.Reshape(wan))
	s.must(lab.Copy(lab.Cache("sqlite.img"), s.A.Path(guestDisk)))
	g := s.newGuest(lab.SQLiteSpec("guest", guestDisk))
	s.sh(s.A, `virsh define "$1"; virsh start guest`, g.XML)
	_, err := s.ledger.Resume(s.A, "guest", time.Now())
	s.must(err)
	fmt.Println("A client outside the guest commits numbered transactions, and logs each acknowledgement.")
}

func (s *story) replicate() {
	fmt.Println("\n1. The guest gets a replica on b. After the first copy, each round sends what has changed.")
	s.show(s.A, "handoff replica add guest b --every 5m")
	for range 3 {
		before := s.linkBytes()
		s.show(s.A, "handoff replica sync guest")
		fmt.Printf("That took %s on the link. The client is at transaction %d.\n",
			megabytes(s.linkBytes()-before), s.ledger.AcknowledgedBefore(time.Now()))
		s.wait(3 * time.Second)
	}
	s.show(s.B, "handoff replica list")
}

func (s *story) rehearse() {
	fmt.Println("\n2. A throwaway copy boots from the newest point, while the guest runs on.")
	point := s.newestPoint()
	s.show(s.B, "handoff replica test guest")
	audit, err := s.ledger.Audit(s.B, "guest-test", point)
	s.must(err)
	fmt.Printf("The copy's database is sound, with %d transactions. %d were acknowledged before the point.\n", audit.Found, audit.Due)
	s.show(s.B, "handoff replica test guest --end")
}

func (s *story) loseSite() {
	const sinceRound = 3 * time.Second
	fmt.Printf("\n3. %s after a round, a loses its link and its power. The operator starts the guest on b.\n", sinceRound)
	s.syncReplica()
	s.wait(sinceRound)
	s.Link.SetDown(true)
	s.must(s.A.Crash("guest"))
	s.must(s.ledger.Stop())

	point := s.newestPoint()
	s.show(s.B, "handoff replica promote guest --yes")
	audit, err := s.ledger.Resume(s.B, "guest", point)
	s.must(err)
	fmt.Printf("The database has recovered with %d transactions. %d were acknowledged before the point.\n", audit.Found, audit.Due)
	fmt.Printf("%d later ones are only on a's disk. The client goes on at b.\n", audit.Lost())
}

func (s *story) regainSite() {
	fmt.Println("\n4. Host a is back. Its copy is fenced and set aside, and a now keeps the replica.")
	before := s.linkBytes()
	s.Link.SetDown(false)
	s.must(s.A.Boot())
	s.awaitRound(s.B)
	fmt.Printf("That took %s on the link.\n", megabytes(s.linkBytes()-before))
	if err := s.attempt(s.A, "virsh start guest"); err == nil {
		s.must(errors.New("the old copy has started"))
	}
	s.show(s.A, "handoff replica list")
}

func (s *story) goHome() {
	fmt.Println("\n5. The guest goes home, live.")
	s.show(s.B, "handoff move guest a")
	s.must(s.ledger.Stop())
	audit, err := s.ledger.Audit(s.A, "guest", time.Now())
	s.must(err)
	fmt.Printf("The guest runs on a with %d transactions, and the move has lost none. Its replica is on b again.\n", audit.Found)
	s.awaitRound(s.A)
	s.show(s.B, "handoff replica list")
}

func (s *story) newestPoint() time.Time {
	var replicas []control.Replica
	s.must(json.Unmarshal([]byte(s.sh(s.B, `handoff replica list --json`)), &replicas))
	return replicas[0].Newest
}

// show prints a command that must succeed, and what it says.
func (s *story) show(h *lab.Host, command string) { s.must(s.attempt(h, command)) }

func (s *story) attempt(h *lab.Host, command string) error {
	fmt.Printf("\n    %s# %s\n", h.Name, command)
	said, err := h.Run("sh", "-c", command+" 2>&1")
	for line := range strings.Lines(said) {
		fmt.Println("   ", strings.TrimRight(line, "\n"))
	}
	fmt.Println()
	return err
}
