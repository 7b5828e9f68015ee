package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/lab"
)

// newUnpairedSite has sshd on A, which B's root may log in to as "centre" with the key of its own configuration.
func newUnpairedSite(t *testing.T, isHidden bool) *site {
	t.Parallel()
	root := lab.Cache("modular")
	binary := filepath.Join(binaries, "handoff")
	s := startSite(t, lab.Options{RootA: root, RootB: root, HidesB: isHidden, Binary: binary})
	s.allowSSH(s.B, s.A, "centre")
	return s
}

// allowSSH lets root on one host log in to another by an alias. Its login shell there prints a greeting.
func (s *site) allowSSH(from, to *lab.Host, alias string) {
	s.t.Helper()
	key := s.Dir + "/key"
	s.sh(from, `ssh-keygen -q -t ed25519 -N '' -f "$1"
		printf 'Host %s\nHostName %s\nIdentityFile %s\n' "$2" "$3" "$1" >/etc/ssh/ssh_config
		echo "$3 $(cat /etc/ssh/ssh_host_ed25519_key.pub)" >/etc/ssh/ssh_known_hosts`, key, alias, to.Address)
	s.sh(to, `mkdir /run/sshd
		sed 's/^/command="echo Welcome; sh -c \\"$SSH_ORIGINAL_COMMAND\\"" /' "$1.pub" >/run/authorized
		echo "SetEnv PATH=$2/bin:/usr/sbin:/usr/bin" >/etc/ssh/sshd_config`, key, s.Dir)
	s.must(to.Spawn("sshd", "/usr/sbin/sshd", "-D", "-e", "-o", "ListenAddress="+to.Address,
		"-o", "AuthorizedKeysFile=/run/authorized", "-o", "StrictModes=no"))
	s.eventually(func() error {
		_, err := from.Run("ssh", alias, "true")
		return err
	})
}

func (s *site) expectPeers(h *lab.Host, want string) {
	s.t.Helper()
	if got := s.sh(h, `handoff peer list | awk 'NR > 1 {print $1, $2}'`); got != want {
		s.t.Errorf("the peers of %s are %q, want %q", h.Name, got, want)
	}
}

func TestPairFromBehindNAT(t *testing.T) {
	s := newUnpairedSite(t, true)
	said := s.run(s.B, "handoff", "pair", "centre")
	if !strings.Contains(said, "calls back") || !strings.HasSuffix(said, "handoff move DOMAIN centre") {
		t.Errorf("it said:\n%s", said)
	}
	s.expectPeers(s.A, "b -")
	s.expectPeers(s.B, "centre "+s.A.Address+":7460")
	s.virsh(s.A, "create", s.newGuest(bareSpec("g")).XML)
	s.run(s.A, "handoff", "move", "g", "b")
	s.run(s.B, "handoff", "move", "g", "centre")
}

func TestPairKeepsWhatIsThere(t *testing.T) {
	inFullSuiteOnly(t)
	s := newUnpairedSite(t, false)
	pair := func(arguments ...string) error {
		_, err := s.B.Run("handoff", append([]string{"pair"}, arguments...)...)
		return err
	}
	otherKey := strings.Repeat("ab", 32)
	s.sh(s.A, `handoff init; handoff peer add b 192.0.2.1 "$1"`, otherKey)
	s.mustFail(pair("centre"), "another key", "--force", "--own-name")
	s.expectPeers(s.B, "")
	s.sh(s.A, `handoff peer list | grep "$1"`, otherKey)

	s.must(pair("root@centre", "--force", "--name", "main", "--own-address", s.B.Address))
	s.expectPeers(s.A, "b "+s.B.Address+":7460")
	addresses := s.A.Address + ":7460,127.0.0.2:7460"
	s.run(s.B, "handoff", "peer", "set", "main", "--address", addresses)
	s.must(pair("centre"))
	s.expectPeers(s.B, "main "+addresses)

	s.mustFail(pair("nobody@centre"), "ssh to nobody@centre has failed")
	s.sh(s.A, `sed -i 's/echo Welcome/PATH=\/usr\/bin/' /run/authorized`)
	s.mustFail(pair("centre"), "centre does not have Handoff installed")
	s.sh(s.B, `! ls -d /tmp/handoff-pair-*`)
}

// Neither account is root, and sudo asks for each one's password on a terminal.
func TestPairWithSudo(t *testing.T) {
	inFullSuiteOnly(t)
	s := newUnpairedSite(t, true)
	for _, h := range s.Hosts() {
		s.sh(h, `useradd admin; echo "admin:secret-$1" | chpasswd; echo 'admin ALL=(ALL) ALL' >/etc/sudoers.d/admin`, h.Name)
	}
	s.sh(s.B, `chown admin "$1"`, s.Dir+"/key")
	const command = "setpriv --reuid admin --regid admin --init-groups handoff pair centre"
	_, err := s.B.Run("sh", "-c", command)
	s.mustFail(err, "run this in a terminal")

	s.mustFail(s.typePasswords(s.B, command, "wrong", "wrong", "wrong"), "does not accept the password")
	s.must(s.typePasswords(s.B, command, "secret-a", "wrong", "secret-b"))
	s.expectPeers(s.A, "b -")
	s.expectPeers(s.B, "centre "+s.A.Address+":7460")
}

// typePasswords runs a command on a terminal, and gives each password at its prompt. An error has what it printed.
func (s *site) typePasswords(h *lab.Host, command string, passwords ...string) error {
	s.t.Helper()
	screen := s.onTerminal(h, command)
	for _, password := range passwords {
		screen.await("Password for sudo on [a-z ]+: ")
		screen.press(password + "\r")
	}
	err := screen.wait()
	if strings.Contains(screen.printed(), passwords[0]) {
		s.t.Errorf("the password shows in:\n%s", screen.printed())
	}
	return err
}
