// Reads every route of a node that runs the kvstore application, with CometBFT's own RPC client,
// and checks the replies against each other with CometBFT's own types.
//
//	client tcp://HOST:PORT
package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"os"
	"time"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	"github.com/cometbft/cometbft/types"
)

func get[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func valid(err error) {
	get(0, err)
}

func expect(holds bool, what string) {
	if !holds {
		panic("not so: " + what)
	}
	fmt.Println("ok:", what)
}

func next(ctx context.Context, events <-chan coretypes.ResultEvent) types.TMEventData {
	select {
	case event := <-events:
		return event.Data
	case <-ctx.Done():
		panic("an event did not come")
	}
}

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	node := get(rpchttp.New(os.Args[1], "/websocket"))
	valid(node.Start())
	key := fmt.Sprint("key", time.Now().UnixNano())
	tx := types.Tx(key + "=value")

	height := write(ctx, node, tx, key)
	readNode(ctx, node)
	readBlock(ctx, node, height, tx)
	readTx(ctx, node, height, tx, key)

	batch := node.NewBatch()
	get(batch.BroadcastTxSync(ctx, types.Tx(key+"-sync=1")))
	get(batch.BroadcastTxAsync(ctx, types.Tx(key+"-async=1")))
	replies := get(batch.Send(ctx))
	expect(replies[0].(*coretypes.ResultBroadcastTx).Code == 0 && len(replies) == 2, "a batch")
	_, err := node.BroadcastTxSync(ctx, tx)
	expect(err != nil, "a repeat is refused")
}

// Returns the transaction's height, once there is a block after it.
func write(ctx context.Context, node *rpchttp.HTTP, tx types.Tx, key string) int64 {
	subscribe := func(query string) <-chan coretypes.ResultEvent {
		return get(node.Subscribe(ctx, "client", query, 1000))
	}
	txs := subscribe("tm.event = 'Tx' AND app.key = '" + key + "'")
	blocks := subscribe("tm.event = 'NewBlock'")
	headers := subscribe("tm.event = 'NewBlockHeader'")
	summaries := subscribe("tm.event = 'NewBlockEvents'")
	// The client does not wait for a subscription to be acknowledged.
	time.Sleep(500 * time.Millisecond)

	expect(get(node.CheckTx(ctx, types.Tx("malformed"))).Code != 0, "check_tx")
	done := get(node.BroadcastTxCommit(ctx, tx))
	expect(done.TxResult.IsOK() && bytes.Equal(done.Hash, tx.Hash()), "broadcast_tx_commit")
	heard := next(ctx, txs).(types.EventDataTx)
	expect(heard.Height == done.Height && bytes.Equal(heard.Tx, tx), "the Tx event")
	for {
		event := next(ctx, blocks).(types.EventDataNewBlock)
		valid(event.Block.ValidateBasic())
		if event.Block.Height == done.Height {
			expect(len(event.ResultFinalizeBlock.TxResults) == len(event.Block.Txs), "NewBlock")
			break
		}
	}
	for next(ctx, summaries).(types.EventDataNewBlockEvents).NumTxs == 0 {
	}
	for next(ctx, headers).(types.EventDataNewBlockHeader).Header.Height <= done.Height {
	}
	valid(node.Unsubscribe(ctx, "client", "tm.event = 'NewBlock'"))
	valid(node.UnsubscribeAll(ctx, "client"))
	return done.Height
}

func readNode(ctx context.Context, node *rpchttp.HTTP) {
	get(node.Health(ctx))
	status := get(node.Status(ctx))
	expect(!status.SyncInfo.CatchingUp && status.TxIndexEnabled(), "status")
	expect(get(node.NetInfo(ctx)).NPeers == 3, "net_info")
	genesis := get(node.Genesis(ctx)).Genesis
	valid(genesis.ValidateAndComplete())
	expect(genesis.ChainID == status.NodeInfo.Network, "genesis")
	var joined types.GenesisDoc
	chunk := get(node.GenesisChunked(ctx, 0))
	valid(cmtjson.Unmarshal(get(base64.StdEncoding.DecodeString(chunk.Data)), &joined))
	expect(joined.ChainID == genesis.ChainID, "genesis_chunked")
	expect(get(node.ABCIInfo(ctx)).Response.LastBlockHeight > 0, "abci_info")
	expect(get(node.NumUnconfirmedTxs(ctx)).Total == 0, "num_unconfirmed_txs")
	expect(len(get(node.UnconfirmedTxs(ctx, nil)).Txs) == 0, "unconfirmed_txs")
}

func readBlock(ctx context.Context, node *rpchttp.HTTP, height int64, tx types.Tx) {
	after := height + 1
	found, following := get(node.Block(ctx, &height)), get(node.Block(ctx, &after)).Block
	block, id := found.Block, found.BlockID
	valid(block.ValidateBasic())
	expect(bytes.Equal(block.Hash(), id.Hash) && block.Txs.Index(tx) >= 0, "block")
	parts := get(block.MakePartSet(types.BlockPartSizeBytes))
	expect(parts.Header().Equals(id.PartSetHeader), "the block's parts")
	expect(following.LastBlockID.Equals(id), "the link to the next block")
	expect(get(node.BlockByHash(ctx, id.Hash)).BlockID.Equals(id), "block_by_hash")
	expect(bytes.Equal(get(node.Header(ctx, &height)).Header.Hash(), id.Hash), "header")
	expect(get(node.HeaderByHash(ctx, id.Hash)).Header.Height == height, "header_by_hash")
	meta := get(node.BlockchainInfo(ctx, height, height)).BlockMetas[0]
	valid(meta.ValidateBasic())
	expect(meta.BlockSize == block.Size() && meta.NumTxs == len(block.Txs), "blockchain")

	validators := types.NewValidatorSet(get(node.Validators(ctx, &height, nil, nil)).Validators)
	expect(bytes.Equal(validators.Hash(), block.ValidatorsHash), "validators")
	expect(validators.HasAddress(block.ProposerAddress), "the proposer")
	signed := get(node.Commit(ctx, &height))
	valid(signed.ValidateBasic(block.ChainID))
	expect(validators.VerifyCommit(block.ChainID, id, height, signed.Commit) == nil, "commit")
	err := validators.VerifyCommit(block.ChainID, id, height, following.LastCommit)
	expect(err == nil, "the next block's last commit")

	params := get(node.ConsensusParams(ctx, &height)).ConsensusParams
	valid(params.ValidateBasic())
	expect(bytes.Equal(params.Hash(), block.ConsensusHash), "consensus_params")
	results := get(node.BlockResults(ctx, &height))
	hash := types.NewResults(results.TxsResults).Hash()
	expect(bytes.Equal(hash, following.LastResultsHash), "block_results")
	expect(bytes.Equal(results.AppHash, following.AppHash), "the application's hash")
	searched := get(node.BlockSearch(ctx, fmt.Sprint("block.height = ", height), nil, nil, ""))
	expect(searched.TotalCount == 1 && searched.Blocks[0].BlockID.Equals(id), "block_search")
}

func readTx(ctx context.Context, node *rpchttp.HTTP, height int64, tx types.Tx, key string) {
	found := get(node.Tx(ctx, tx.Hash(), true))
	root := get(node.Header(ctx, &height)).Header.DataHash
	expect(found.Height == height && found.Proof.Validate(root) == nil, "tx, with its proof")
	searched := get(node.TxSearch(ctx, "app.key = '"+key+"'", true, nil, nil, "desc"))
	expect(searched.TotalCount == 1 && searched.Txs[0].Proof.Validate(root) == nil, "tx_search")
	answer := get(node.ABCIQuery(ctx, "", []byte(key))).Response
	expect(string(answer.Value) == "value", "abci_query")
}
