import { defineMethod } from '../../http/method.js'

export default defineMethod('home.listHomes', {
  async handle({ caller }, { homeReader, joinedOwners }) {
    return { ...(await homeReader.list(caller)), ...(await joinedOwners.list(caller)) }
  },
})
