package doctor

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/peers"
	"handoff/internal/release"
	"handoff/migrate"
)

func (e *exam) certificates() {
	site := e.settings.Authority
	if site == nil {
		return
	}
	byUse := []tls.Certificate{x509.ExtKeyUsageServerAuth: site.Server, x509.ExtKeyUsageClientAuth: site.Client}
	for use, own := range byUse {
		var chain []*x509.Certificate
		for _, encoded := range own.Certificate {
			if certificate, err := x509.ParseCertificate(encoded); err == nil {
				chain = append(chain, certificate)
			}
		}
		if len(chain) == 0 {
			continue
		}
		const fix = "get a new one from the CA, and send the daemon SIGHUP"
		check := []string{1: "certificate", 2: "client_certificate"}[use]
		until := "it is good until " + chain[0].NotAfter.Format(time.DateOnly)
		if err := site.Verify(chain, x509.ExtKeyUsage(use)); err != nil {
			e.note(Problem, check, err.Error(), fix)
		} else if time.Until(chain[0].NotAfter) < renewWithin {
			e.note(Advice, check, until, fix)
		} else {
			e.note(OK, check, until, "")
		}
	}
}

func (e *exam) peers(ctx context.Context) {
	if len(e.settings.Peers) == 0 && e.settings.Authority == nil {
		e.note(Advice, "peers", "there is none", "run `handoff pair HOST`")
	}
	findings := make([]Finding, len(e.settings.Peers))
	var greetings errgroup.Group
	greetings.SetLimit(32)
	for i, peer := range e.settings.Peers {
		greetings.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, time.Minute)
			defer cancel()
			theirs, err := migrate.Courier{Settings: e.settings, Peer: peer.Name}.Greet(ctx)
			findings[i] = judgePeer(theirs, err)
			findings[i].Check = "peer " + peer.Name
			return nil
		})
	}
	_ = greetings.Wait()
	e.findings = append(e.findings, findings...)
	status, _ := control.Client(control.Socket(config.RunDir)).Status() // Another check reports a daemon that is down.
	for i, peer := range e.settings.Peers {
		at := slices.IndexFunc(status.Links, func(l control.Link) bool { return l.Peer == peer.Name })
		if at < 0 || findings[i].Level == Problem {
			continue
		}
		if finding, isKnown := judgeLink(peer, status.Links[at]); isKnown {
			e.findings = append(e.findings, finding)
		}
	}
	e.congestionControl()
}

// judgeLink says who dials whom, for a peer that has just answered.
func judgeLink(peer peers.Peer, l control.Link) (finding Finding, isKnown bool) {
	addresses := peer.Addresses()
	dialsAt := l.DialsAt
	if len(addresses) == 1 && l.DialsFrom == "" {
		dialsAt = addresses[0] // There was no other way for it to answer.
	}
	finding = Finding{Level: OK, Check: "link to " + peer.Name}
	switch {
	case dialsAt != "" && l.DialsFrom != "":
		finding.Found = fmt.Sprintf("this host dials it at %s, and it dials this host from %s", dialsAt, l.DialsFrom)
	case dialsAt != "":
		finding.Found = "this host dials it at " + dialsAt
	case l.DialsFrom != "":
		finding.Found = "it dials this host from " + l.DialsFrom + ", and calls back when this host asks"
	default:
		return finding, false // The daemon has yet to read the peer's file.
	}
	if len(addresses) > 0 && dialsAt != addresses[0] {
		finding.Level = Advice
		finding.Found += ", since it has not answered at " + addresses[0]
		finding.Fix = "check that line. If the address is of no use, change it with `handoff peer set " + peer.Name +
			" --address`"
	}
	if l.Bandwidth > 0 {
		finding.Found += "; the bandwidth is now " + humanize.SIWithDigits(l.Bandwidth, 1, "bit/s")
	}
	return finding, true
}

// congestionControl asks for BBR as a link does, which also loads its module.
func (e *exam) congestionControl() {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(socket)
	if unix.SetsockoptString(socket, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr") != nil {
		e.note(Advice, "TCP", "the kernel lacks BBR, so a link that loses packets will be far from full",
			"run `modprobe tcp_bbr`")
	}
}

func judgePeer(theirs string, err error) Finding {
	if err != nil {
		// A greeting's error gives the cause, and may give the fix after a semicolon.
		found, fix, hasFix := strings.Cut(err.Error(), "; ")
		if !hasFix {
			fix = "run `handoff doctor` there"
		}
		return Finding{Level: Problem, Found: found, Fix: fix}
	}
	if own := release.Version(); theirs != own {
		return Finding{
			Level: Advice,
			Found: fmt.Sprintf("it answers with Handoff %s, and this host has %s", release.Name(theirs), own),
			Fix:   "they work together; docs/upgrading.md says what the older one lacks",
		}
	}
	return Finding{Level: OK, Found: "it answers with Handoff " + theirs + ", and each host knows the other's key"}
}
