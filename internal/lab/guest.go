package lab

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	bootLimit   = 3 * time.Minute
	answerLimit = 5 * time.Minute
)

// A Guest is a domain, seen from outside through a serial port on either host.
type Guest struct {
	Name string
	// XML is the path of its definition.
	XML string

	port    int
	sockets map[*Host]*net.UDPConn
	answers chan string
	asked   int
	last    Health

	mu    sync.Mutex
	ticks []tick
}

type tick struct {
	host *Host
	at   time.Time
}

// Health is the guest's own finding after reading all that it ever wrote.
type Health struct {
	Boot          uint64 // drawn at random when it starts
	Rewrites      int
	Disks         int
	DamagedMemory int
	DamagedDisk   int
}

func (g *Guest) listen(hosts []*Host) error {
	g.sockets, g.answers = map[*Host]*net.UDPConn{}, make(chan string, 16)
	for _, h := range hosts {
		err := h.InNetwork(func() (err error) {
			g.sockets[h], err = net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: g.port})
			return err
		})
		if err != nil {
			return err
		}
		// Each byte is a datagram, and takes far more than a byte of the buffer.
		if err := g.sockets[h].SetReadBuffer(1 << 20); err != nil {
			return err
		}
		go g.read(h, g.sockets[h])
	}
	return nil
}

func (g *Guest) read(h *Host, socket *net.UDPConn) {
	var line []byte
	for buffer := make([]byte, 256); ; {
		n, err := socket.Read(buffer)
		if err != nil {
			return
		}
		for _, b := range buffer[:n] {
			switch b {
			case '\a':
				g.mu.Lock()
				g.ticks = append(g.ticks, tick{h, time.Now()})
				g.mu.Unlock()
			case '\n':
				select {
				case g.answers <- string(line):
				default: // firmware writes here too, with nobody asking
				}
				line = nil
			default:
				line = append(line, b)
			}
		}
	}
}

// Close stops listening to the guest.
func (g *Guest) Close() {
	for _, socket := range g.sockets {
		_ = socket.Close()
	}
}

// AwaitRunning waits for a fresh sign of life from h.
func (g *Guest) AwaitRunning(h *Host) error {
	since := time.Now()
	return Await(bootLimit, func() error {
		g.mu.Lock()
		defer g.mu.Unlock()
		if n := len(g.ticks); n == 0 || g.ticks[n-1].host != h || g.ticks[n-1].at.Before(since) {
			return fmt.Errorf("guest %s does not run on %s", g.Name, h.Name)
		}
		return nil
	})
}

// Ask gives the guest on h a command, and returns its answer.
func (g *Guest) Ask(h *Host, command string) (string, error) {
	if err := g.AwaitRunning(h); err != nil {
		return "", err
	}
	for len(g.answers) > 0 {
		<-g.answers
	}
	g.asked++
	id := "#" + strconv.Itoa(g.asked) + " "
	if _, err := g.sockets[h].WriteToUDP([]byte(id+command+"\n"), &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: g.port + 1}); err != nil {
		return "", err
	}
	for limit := time.After(answerLimit); ; {
		select {
		case line := <-g.answers:
			if _, answer, ok := strings.Cut(line, id); ok {
				if problem, failed := strings.CutPrefix(answer, "error "); failed {
					return "", fmt.Errorf("guest %s, %s: %s", g.Name, command, problem)
				}
				return answer, nil
			}
		case <-limit:
			return "", fmt.Errorf("guest %s on %s does not answer %q", g.Name, h.Name, command)
		}
	}
}

// Examine has the guest on h check its memory and disks.
func (g *Guest) Examine(h *Host) (health Health, err error) {
	answer, err := g.Ask(h, "check")
	if err == nil {
		_, err = fmt.Sscan(answer, &health.Boot, &health.Rewrites, &health.Disks, &health.DamagedMemory, &health.DamagedDisk)
	}
	return health, err
}

// Verify fails unless the guest runs on h undamaged, and is the same life of it
// that the last Verify saw.
func (g *Guest) Verify(h *Host) error {
	health, err := g.Examine(h)
	switch {
	case err != nil:
		return err
	case health.DamagedMemory > 0 || health.DamagedDisk > 0:
		return fmt.Errorf("guest %s on %s is damaged: %+v", g.Name, h.Name, health)
	case g.last.Boot != 0 && health.Boot != g.last.Boot:
		return errors.New("the guest rebooted")
	case health.Rewrites < g.last.Rewrites || health.Disks < g.last.Disks:
		return fmt.Errorf("the guest went back from %+v to %+v", g.last, health)
	}
	g.last = health
	return nil
}

// Forget makes the next Verify accept a new life of the guest.
func (g *Guest) Forget() { g.last = Health{} }

// A Move is a change of the host on which the guest shows signs of life. Two
// copies that run at once show as many moves.
type Move struct {
	To       *Host
	Downtime time.Duration
}

// TakeMoves returns the moves since it was last called.
func (g *Guest) TakeMoves() []Move {
	g.mu.Lock()
	defer g.mu.Unlock()
	var moves []Move
	for i := 1; i < len(g.ticks); i++ {
		if before, after := g.ticks[i-1], g.ticks[i]; before.host != after.host {
			moves = append(moves, Move{after.host, after.at.Sub(before.at)})
		}
	}
	g.ticks = slices.Clone(g.ticks[max(0, len(g.ticks)-1):])
	return moves
}
