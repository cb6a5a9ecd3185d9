// Loads a kvstore chain through CometBFT's JSON-RPC, and prints what was committed as JSON.
//
// It sends to all nodes in turn and keeps a window of transactions uncommitted. When the time is
// up, it waits for the rest. With -window 1 it times single transactions instead,
// and with -rate it times transactions that fall due on a schedule.
package main

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

var (
	size    = flag.Int("size", 250, "bytes in a transaction")
	window  = flag.Int64("window", 1, "transactions that may be uncommitted")
	batch   = flag.Int("batch", 1, "transactions in a request")
	rate    = flag.Float64("rate", 0, "transactions that fall due in a second")
	sending = flag.Duration("for", 10*time.Second, "how long to send")
	waiting = flag.Duration("drain", 20*time.Second, "how long to wait after that")
	client  = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 8}}
)

type object = map[string]any

type reply struct {
	Error  any
	Result struct {
		Code       int
		Height     int64 `json:",string"`
		LastHeight int64 `json:"last_height,string"`
		BlockMetas []struct {
			NumTxs int64 `json:"num_txs,string"`
		} `json:"block_metas"`
	}
}

// A node answers a batch of one without its brackets.
func call(node string, requests ...object) []reply {
	body, _ := json.Marshal(requests)
	replies := make([]reply, 1)
	response, err := client.Post(node, "application/json", bytes.NewReader(body))
	if err == nil {
		defer response.Body.Close()
		if body, err = io.ReadAll(response.Body); bytes.HasPrefix(body, []byte("[")) {
			err = json.Unmarshal(body, &replies)
		} else if err == nil {
			err = json.Unmarshal(body, &replies[0])
		}
	}
	if err != nil {
		return []reply{{Error: err.Error()}}
	}
	return replies
}

func request(method string, params object) object {
	return object{"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
}

func transaction(method string) object {
	noise := make([]byte, *size/2+1)
	rand.Read(noise)
	tx := hex.AppendEncode(nil, noise)[:*size]
	tx[16] = '='
	return request(method, object{"tx": tx})
}

func latency(nodes []string) object {
	var seconds []float64
	for end, i := time.Now().Add(*sending), 0; time.Now().Before(end); i++ {
		started := time.Now()
		answer := call(nodes[i%len(nodes)], transaction("broadcast_tx_commit"))[0]
		if answer.Error != nil || answer.Result.Height == 0 {
			fmt.Fprintln(os.Stderr, "a transaction failed:", answer.Error)
			os.Exit(1)
		}
		seconds = append(seconds, time.Since(started).Seconds())
		// CometBFT follows a block with an empty one, which the next transaction must not wait for.
		// An uneven pause keeps the transactions out of step with blocks on a timer.
		time.Sleep(time.Duration(450+i*137%300) * time.Millisecond)
	}
	return object{"latencies": seconds}
}

// A transaction that is refused, or is not committed in the node's time, has no latency.
func scheduled(nodes []string) object {
	count, started := int(*rate*sending.Seconds()), time.Now()
	taken := make(chan float64, count)
	var running sync.WaitGroup
	for i := range count {
		due := started.Add(time.Duration(float64(i) / *rate * float64(time.Second)))
		time.Sleep(time.Until(due))
		running.Add(1)
		go func() {
			defer running.Done()
			answer := call(nodes[i%len(nodes)], transaction("broadcast_tx_commit"))[0]
			if answer.Error == nil && answer.Result.Height > 0 {
				taken <- time.Since(due).Seconds()
			}
		}()
	}
	running.Wait()
	close(taken)
	seconds := []float64{}
	for each := range taken {
		seconds = append(seconds, each)
	}
	return object{"latencies": seconds, "sent": count}
}

func throughput(nodes []string) object {
	var sent, committed, busy atomic.Int64
	height := call(nodes[0], request("blockchain", object{}))[0].Result.LastHeight
	started := time.Now()
	end := started.Add(*sending)
	// A token goes round, so that every node gets the same share however fast it answers.
	turns := make([]chan struct{}, len(nodes))
	for i := range turns {
		turns[i] = make(chan struct{}, 1)
	}
	turns[0] <- struct{}{}
	for i, node := range nodes {
		go func() {
			for range turns[i] {
				for sent.Load()-committed.Load() >= *window {
					time.Sleep(2 * time.Millisecond)
				}
				if time.Now().After(end) {
					return
				}
				busy.Add(1)
				sent.Add(int64(*batch))
				turns[(i+1)%len(nodes)] <- struct{}{}
				requests := make([]object, *batch)
				for j := range requests {
					requests[j] = transaction("broadcast_tx_sync")
				}
				refused := int64(*batch)
				for _, answer := range call(node, requests...) {
					if answer.Error == nil && answer.Result.Code == 0 {
						refused--
					}
				}
				sent.Add(-refused)
				busy.Add(-1)
			}
		}()
	}
	var seconds float64
	var blocks int
	drained := func() bool { return busy.Load() == 0 && committed.Load() >= sent.Load() }
	for now := started; now.Before(end) || !drained() && now.Before(end.Add(*waiting)); {
		time.Sleep(25 * time.Millisecond)
		span := object{"minHeight": fmt.Sprint(height + 1), "maxHeight": fmt.Sprint(height + 20)}
		metas := call(nodes[0], request("blockchain", span))[0].Result.BlockMetas
		now = time.Now()
		for _, meta := range metas {
			height++
			if meta.NumTxs > 0 {
				blocks++
				committed.Add(meta.NumTxs)
				seconds = now.Sub(started).Seconds()
			}
		}
	}
	if !drained() {
		seconds = time.Since(started).Seconds()
	}
	return object{
		"sent": sent.Load(), "committed": committed.Load(), "blocks": blocks, "seconds": seconds,
	}
}

func main() {
	flag.Parse()
	measure := throughput
	if *rate > 0 {
		measure = scheduled
	} else if *window == 1 {
		measure = latency
	}
	json.NewEncoder(os.Stdout).Encode(measure(flag.Args()))
}
