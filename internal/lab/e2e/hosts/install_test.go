//go:build hosts

package hosts

import (
	"os"
	"regexp"
	"strings"

	"handoff/internal/lab/machine"
)

const (
	// Where the machines keep the deb under test, and that of an earlier release.
	newDeb = "/root/new.deb"
	oldDeb = "/root/old.deb"
)

// upload gives a machine the package that the Makefile names in an environment variable.
func (s *site) upload(m *machine.Machine, variable, to string) {
	s.t.Helper()
	from := os.Getenv(variable)
	if from == "" {
		s.t.Fatalf("%s is not set; run `make test-hosts`", variable)
	}
	s.must(m.Upload(from, to))
}

// readme returns the README's commands for setting up two hosts, and for moving a guest.
func (s *site) readme() (setUp, move string) {
	s.t.Helper()
	text, err := os.ReadFile("../../../../README.md")
	s.must(err)
	_, use, _ := strings.Cut(string(text), "\n## Use it\n")
	use, _, _ = strings.Cut(use, "\n## ")
	blocks := regexp.MustCompile(`(?m)(^    .*\n)+`).FindAllString(use, -1)
	if len(blocks) < 2 {
		s.t.Fatalf("the README has these blocks: %q", blocks)
	}
	return blocks[0], blocks[1]
}

// typeIn runs commands from the README, with their capitals filled in.
func (s *site) typeIn(m *machine.Machine, commands string) {
	s.t.Helper()
	peer := s.Other(m)
	if strings.Contains(commands, "FINGERPRINT") {
		commands = strings.ReplaceAll(commands, "FINGERPRINT", s.sh(peer, "handoff id"))
	}
	s.sh(m, strings.NewReplacer("NAME", peer.Name, "HOST", peer.Address, "DOMAIN", "g").Replace(commands))
}

// install follows the README. Where that gives a choice, it takes the package and systemd.
func (s *site) install() {
	s.t.Helper()
	for _, m := range s.Machines() {
		s.upload(m, "HANDOFF_DEB", newDeb)
	}
	setUp, _ := s.readme()
	for line := range strings.Lines(setUp) {
		_, other, hasChoice := strings.Cut(line, "# or: ")
		switch {
		case strings.Contains(other, "make deb"):
			s.onBoth(`dpkg -i "$1"`, newDeb)
		case hasChoice:
			s.onBoth(other)
		default:
			s.typeIn(s.A, line)
			s.typeIn(s.B, line)
		}
	}
	s.onBoth("systemctl is-active handoff")
}
