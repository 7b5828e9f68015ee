package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

const withCA = "ca = \"/etc/pki/CA/cacert.pem\"\n"

// issue gives a host new certificates from a CA, where libvirt looks for them.
func (s *site) issue(h *lab.Host, ca, names string) {
	s.t.Helper()
	s.sh(h, `mkdir -p "$1" /etc/pki/CA /etc/pki/libvirt/private; cd "$1"
		[ -e ca.pem ] || openssl req -x509 -newkey rsa:2048 -nodes -subj "/CN=${1##*/}" -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign,cRLSign
		[ -e /etc/pki/CA/cacert.pem ] || cp ca.pem /etc/pki/CA/cacert.pem
		for side in server client; do
			openssl req -x509 -newkey rsa:2048 -nodes -subj "/CN=$2" -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:false \
				-addext "subjectAltName=$3" -addext extendedKeyUsage=${side}Auth \
				-keyout /etc/pki/libvirt/private/${side}key.pem -out /etc/pki/libvirt/${side}cert.pem
		done`, s.Dir+"/"+ca, h.Name+".lab", names)
}

func (s *site) joinCA() {
	s.t.Helper()
	for _, h := range s.Hosts() {
		s.issue(h, "site", fmt.Sprintf("DNS:%s.lab,IP:%s", h.Name, h.Address))
		s.sh(h, `echo "$1 $2.lab wrong.lab" >>/etc/hosts; handoff peer remove "$2"`, s.Other(h).Address, s.Other(h).Name)
	}
}

func (s *site) migrateTo(from *lab.Host, host string) error {
	_, err := from.Run("sh", "-ec", `uri=$(handoff uri "$0"); virsh -q migrate --live --p2p --copy-storage-all g "$uri"`, host)
	return err
}

func TestPeersByAddressAndByCA(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(false)
	// Go reads /etc/hosts at most every 5 s, so every name must be there before a daemon looks one up.
	s.sh(s.B, `echo "$1 other-name a.lab" >>/etc/hosts`, s.A.Address)
	s.sh(s.A, `echo "$1 b.lab wrong.lab" >>/etc/hosts`, s.B.Address)
	s.must(s.migrateTo(s.A, s.B.Address))
	s.must(s.migrateTo(s.B, "other-name"))

	s.joinCA()
	s.mustFail(s.migrateTo(s.A, "b.lab"), "unknown peer")
	s.configure(withCA)
	s.mustFail(s.migrateTo(s.A, "wrong.lab"), "not accepted", "wrong.lab")
	s.must(s.migrateTo(s.A, "b.lab"))
	s.sh(s.B, `handoff doctor | grep 'client_certificate.*good until'`)

	s.configure(withCA + `ca_names = ["a.*", "10.77.0.1"]`)
	s.mustFail(s.migrateTo(s.B, "a.lab"), "ca_names")
	s.sh(s.B, `cd "$1/site"; : >index; printf '[ca]\ndefault_ca=it\n[it]\ndatabase=index\ncrlnumber=number\n' >conf; echo 01 >number
		sign="openssl ca -config conf -md sha256 -cert ca.pem -keyfile ca.key"
		$sign -revoke /etc/pki/libvirt/clientcert.pem; $sign -gencrl -crldays 1 -out crl.pem`, s.Dir)
	revoking := withCA + fmt.Sprintf("crl = %q", s.Dir+"/site/crl.pem")
	for _, ca := range []string{"", "another"} {
		if ca != "" {
			s.issue(s.B, ca, "DNS:b.lab")
		}
		s.configure(revoking)
		s.mustFail(s.migrateTo(s.B, "a.lab"), "does not know this host's key")
	}
	s.issue(s.B, "site", "DNS:b.lab") // a new key, with no restart
	s.configure(revoking)
	s.must(s.migrateTo(s.B, s.A.Address))
	s.settled()
	s.sameContent(diskPath)
}

// vdsm itself is not run. This is the call that it makes, on hosts that are set up like its own.
func TestVdsmsCallThroughTheTLSFront(t *testing.T) {
	s := newSite(t, lab.Options{})
	const shared = lab.Shared + "/g.img"
	s.systemImage(s.A, shared)
	s.start(s.A, bareSpec("g", lab.Disk{Path: shared, Cache: "none"}), false)
	s.joinCA()
	s.configure(withCA + "tls_front = \"127.0.0.1:16515\"\nlibvirt_address = \"127.0.0.1:16514\"")
	rules := s.contrib("ovirt/handoff.nft")
	for _, h := range s.Hosts() {
		s.must(h.Stop("handoff", syscall.SIGTERM))
		s.must(h.Stop("libvirtd", syscall.SIGTERM))
		if h.IsModular() {
			s.must(h.Stop("virtproxyd", syscall.SIGTERM))
		}
		s.sh(h, `sed -i 's/listen_tls = 0/listen_tls = 1/' /etc/libvirt/*d.conf; nft -f "$1"`, rules)
		s.must(h.StartLibvirt())
		// vdsm's socket wants a password, which is as good as none to us. virtproxyd needs virtqemud's.
		s.sh(h, `ln "$1" /run/libvirt/for-vdsm; rm -f /run/libvirt/libvirt-sock`, h.LibvirtSocket())
		s.must(h.StartDaemon())
	}
	const call = `
import libvirt, sys
guest = libvirt.open("qemu+unix:///system?socket=/run/libvirt/for-vdsm").lookupByName("g")
parameters = {"migrate_uri": "tcp://" + sys.argv[1], "bandwidth": 52, "destination_xml": guest.XMLDesc(libvirt.VIR_DOMAIN_XML_MIGRATABLE)}
flags = libvirt.VIR_MIGRATE_LIVE | libvirt.VIR_MIGRATE_PEER2PEER | libvirt.VIR_MIGRATE_ABORT_ON_ERROR
flags |= libvirt.VIR_MIGRATE_AUTO_CONVERGE | libvirt.VIR_MIGRATE_PERSIST_DEST
flags |= libvirt.VIR_MIGRATE_UNSAFE  # libvirt cannot see that the lab's directory is shared
guest.migrateToURI3("qemu+tls://%s/system" % sys.argv[1], parameters, flags)`
	for i, host := range []string{"b.lab", s.A.Address} {
		from := s.Hosts()[i]
		s.run(from, "/usr/bin/python3", "-c", call, host)
		s.settled()
		if state := s.run(s.Other(from), "virsh", "-c", "qemu+unix:///system?socket=/run/libvirt/for-vdsm", "domstate", "g"); state != "running" || !s.record(from).Moved {
			t.Errorf("the guest is %s on %s", state, host)
		}
	}
}

// contrib copies a file of that folder to where the hosts can read it.
func (s *site) contrib(name string) string {
	s.t.Helper()
	content, err := os.ReadFile(filepath.Join("../../../contrib", name))
	s.must(err)
	path := filepath.Join(s.Dir, filepath.Base(name))
	s.must(os.WriteFile(path, content, 0o755))
	return path
}

func TestEvacuationTakesTurns(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	for i := range 4 {
		path := fmt.Sprintf("%s/g %d", lab.Images, i)
		s.systemImage(s.A, path)
		s.start(s.A, bareSpec(fmt.Sprint("g ", i), lab.Disk{Path: path}), false)
	}
	s.configure("max_handoffs = 2\nbandwidth = \"50 Mbit/s\"\nmode = \"s2\"")
	// The first two cannot end until the others have joined the line.
	lineSeen, release := context.WithCancel(t.Context())
	defer release()
	disarm := s.trap(fault.Paused, func() error {
		<-lineSeen.Done()
		return nil
	})
	results := map[string]<-chan error{}
	for i := range 4 {
		name := fmt.Sprint("g ", i)
		results[name] = s.migrateInBackground(s.A, name, slices.Concat(copyAll, []string{"--persistent", "--undefinesource"})...)
	}
	var waiting string
	s.eventually(func() error {
		var phases []string
		for _, h := range s.status(s.A).Handoffs {
			// So small a guest fits in QEMU's buffers, and is stopped at once.
			phases = append(phases, strings.Replace(string(h.Phase), "switching", "copying", 1))
			if h.Phase == control.Queued {
				waiting = h.Domain
			}
		}
		slices.Sort(phases)
		if strings.Join(phases, " ") != "copying copying queued queued" {
			return fmt.Errorf("the handoffs are %q", phases)
		}
		return nil
	})
	s.virsh(s.A, "domjobabort", waiting)
	release()
	for name, result := range results {
		if err := s.outcome(result); (err != nil) != (name == waiting) {
			t.Errorf("%q was aborted, and the migration of %q ended with %v", waiting, name, err)
		}
	}
	disarm()
	s.settled()
	if s.virsh(s.A, "list", "--name") != waiting || strings.Count(s.virsh(s.B, "list", "--state-running", "--name"), "g ") != 3 {
		t.Errorf("a has %q, and b has %q", s.virsh(s.A, "list", "--name"), s.virsh(s.B, "list", "--name"))
	}
}
