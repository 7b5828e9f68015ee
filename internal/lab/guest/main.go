// Command guest is the only program of the lab's virtual machine. It keeps
// rewriting a region of memory and of each disk, checks every page before it
// overwrites it, and answers the lab on its second serial port.
package main

import (
	"bufio"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	tickEvery = 20 * time.Millisecond
	mib       = 1 << 20
)

type guest struct {
	boot    uint64
	control *os.File

	mu     sync.Mutex
	memory *region
	disks  map[string]*disk
}

func main() {
	must(mountSystem())
	must(loadModules())
	if test := os.Getenv("lab_test"); test != "" {
		runAndStop(test)
	}
	control, err := openRaw("/dev/ttyS1")
	must(err)
	g := &guest{boot: rand.Uint64(), control: control, disks: map[string]*disk{}}
	g.memory, err = newMemoryRegion(setting("lab_memory") * mib)
	must(err)
	if os.Getenv("lab_system") != "" {
		must(mountDebian())
	}
	must(g.findDisks())

	go g.tick()
	go g.churn(setting("lab_memory_rate"), g.rewriteMemory)
	go g.churn(setting("lab_disk_rate"), g.rewriteDisks)
	for lines := bufio.NewScanner(control); lines.Scan(); {
		if words := strings.Fields(lines.Text()); len(words) >= 2 {
			g.answer(words[0], words[1], words[2:])
		}
	}
}

// setting reads a number from the kernel's command line, which hands the
// parameters it does not know to init as its environment.
func setting(name string) int {
	value, err := strconv.Atoi(os.Getenv(name))
	must(err)
	return value
}

func must(err error) {
	if err != nil {
		log.Fatal("guest: ", err)
	}
}

// tick lets the lab see from outside when, and where, the guest runs.
func (g *guest) tick() {
	for range time.Tick(tickEvery) {
		_, err := g.control.WriteString("\a")
		must(err)
	}
}

// churn calls rewrite perSecond times a second, or as often as it can.
func (g *guest) churn(perSecond int, rewrite func() error) {
	owed := 0.0
	for range time.Tick(tickEvery) {
		g.mu.Lock()
		for owed += float64(perSecond) * tickEvery.Seconds(); owed >= 1; owed-- {
			must(rewrite())
		}
		g.mu.Unlock()
	}
}

func (g *guest) rewriteMemory() error {
	return g.memory.rewriteOne(setting("lab_hot") * 1024)
}

func (g *guest) rewriteDisks() error {
	for _, d := range g.disks {
		if err := d.region.rewriteOne(setting("lab_hot") * 1024); err != nil {
			return err
		}
	}
	return nil
}

func (g *guest) answer(id, command string, args []string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	reply, err := g.run(command, args)
	if err != nil {
		reply = "error " + err.Error()
	}
	_, err = fmt.Fprintf(g.control, "%s %s\n", id, reply)
	must(err)
}

func (g *guest) run(command string, args []string) (string, error) {
	switch {
	case command == "check":
		return g.check()
	case command == "load":
		return runLoad(args)
	case command == "address" && len(args) > 2:
		return "done", setAddresses(args[0], args[1], args[2:])
	case command == "lease":
		return askForLease()
	case command == "link-losses":
		return countLinkLosses()
	case command == "sh":
		return "done", runInDebian(strings.Join(args, " "))
	case command == "efi" && len(args) == 1:
		return "done", writeEFIVariable(args[0])
	case command == "efi":
		return readEFIVariable()
	case command == "tpm" && len(args) == 1:
		return exchangeWithTPM(args[0])
	}
	return "", unix.EINVAL
}

func (g *guest) check() (string, error) {
	if err := g.findDisks(); err != nil {
		return "", err
	}
	if err := g.memory.checkAll(); err != nil {
		return "", err
	}
	rewrites, damagedOnDisk := g.memory.rewrites, 0
	for _, d := range g.disks {
		damaged, err := d.check()
		if err != nil {
			return "", err
		}
		rewrites += d.region.rewrites
		damagedOnDisk += damaged
	}
	return fmt.Sprint(g.boot, rewrites, len(g.disks), len(g.memory.damaged), damagedOnDisk), nil
}
