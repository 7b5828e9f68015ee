//go:build hosts

package hosts

// A loses power, and so does B just after the promotion. Then A boots with the guest's autostart on.
func testPromotion(s *site) {
	s.sh(s.A, "virsh autostart g; sync")
	s.eventually(s.A, "handoff replica sync g")
	want := s.disksOn(s.A)
	s.must(s.A.CutPower())
	s.sh(s.B, "handoff replica promote g --yes")
	s.must(s.B.CutPower())
	s.must(s.B.PowerOn())
	s.eventually(s.B, "virsh domstate g | grep -x running")
	s.expectConfined(s.B)
	s.awaitOwnDisks(s.B)
	if got := s.disksOn(s.B); got != want {
		s.t.Fatalf("the promoted guest has\n%s\nwant\n%s", got, want)
	}
	want = s.writeNoise(s.B, 1)

	s.must(s.A.PowerOn())
	s.eventually(s.A, `handoff replica list | grep -e fenced -e 'old copy'`)
	// A copy that had started would be paused now.
	s.expect(s.A, "shut off", "virsh domstate g")
	s.withoutDenials(func() {
		s.eventually(s.B, "handoff replica sync g")
		s.migrate(s.B, `handoff move "$1" "$2"`)
	})
	s.sh(s.A, `handoff replica list | sed -nE 's/.* kept as ([0-9a-f]+).*/\1/p' | xargs handoff replica discard`)
	s.awaitOwnDisks(s.A)
	if got := s.disksOn(s.A); got != want {
		s.t.Fatalf("the guest has come home with\n%s\nwant\n%s", got, want)
	}
}
