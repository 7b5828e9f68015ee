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

// readme returns the README's commands for pairing two hosts, and for moving a guest.
func (s *site) readme() (pair, move string) {
	s.t.Helper()
	text, err := os.ReadFile("../../../../README.md")
	s.must(err)
	_, use, _ := strings.Cut(string(text), "\n## Use it\n")
	use, _, _ = strings.Cut(use, "\n## ")
	blocks := regexp.MustCompile(`(?m)(^    .*\n)+`).FindAllString(use, -1)
	if len(blocks) < 3 {
		s.t.Fatalf("the README has these blocks: %q", blocks)
	}
	return blocks[1], blocks[2]
}

// typeIn runs commands from the README, with their capitals filled in.
func (s *site) typeIn(m *machine.Machine, commands string) {
	s.t.Helper()
	peer := s.Other(m)
	s.sh(m, strings.NewReplacer("NAME", peer.Name, "HOST", peer.Address, "DOMAIN", "g").Replace(commands))
}

// install follows the README. Where that gives a choice, it takes the package.
func (s *site) install() {
	s.t.Helper()
	for _, m := range s.Machines() {
		s.upload(m, "HANDOFF_DEB", newDeb)
	}
	s.onBoth(`dpkg -i "$1"`, newDeb)
	s.sh(s.A, `echo 'StrictHostKeyChecking accept-new' >/etc/ssh/ssh_config.d/lab.conf`)
	pair, _ := s.readme()
	s.typeIn(s.A, pair)
	s.onBoth("systemctl is-enabled handoff")
	s.onBoth("systemctl is-active handoff")
}
